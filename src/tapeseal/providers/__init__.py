"""Providers: anything with `async def turn(request) -> Response`."""

from tapeseal.providers.direct import OllamaProvider
from tapeseal.providers.doubles import EchoProvider, ScriptedProvider
from tapeseal.providers.prices import cost_of
from tapeseal.providers.sdks import AnthropicProvider, OpenAIProvider

__all__ = ["AnthropicProvider", "EchoProvider", "OllamaProvider", "OpenAIProvider", "ScriptedProvider", "cost_of"]
