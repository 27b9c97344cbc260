"""Providers: anything with `async def turn(request) -> Response`."""

from tapeseal.providers.doubles import EchoProvider, ScriptedProvider

__all__ = ["EchoProvider", "ScriptedProvider"]
