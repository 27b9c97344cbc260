"""Providers: anything with `async def turn(request) -> Response`."""

from tapeseal.providers.direct import OllamaProvider
from tapeseal.providers.doubles import EchoProvider, ScriptedProvider
from tapeseal.providers.prices import cost_of
from tapeseal.providers.sdks import AnthropicProvider, OpenAIProvider
from tapeseal.providers.wrappers.attempts import Fallback, Retry
from tapeseal.providers.wrappers.checking import Guardrails, JsonOutput
from tapeseal.providers.wrappers.events import watch
from tapeseal.providers.wrappers.parallel import FanOut, Race
from tapeseal.providers.wrappers.rules import Guardrail
from tapeseal.providers.wrappers.timeouts import TokenTimeout

__all__ = [
    "AnthropicProvider",
    "EchoProvider",
    "Fallback",
    "FanOut",
    "Guardrail",
    "Guardrails",
    "JsonOutput",
    "OllamaProvider",
    "OpenAIProvider",
    "Race",
    "Retry",
    "ScriptedProvider",
    "TokenTimeout",
    "cost_of",
    "watch",
]
