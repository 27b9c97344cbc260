"""One codec per vendor format: pure functions between its wire JSON and the neutral types."""

import re
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from tapeseal.wire.framing import split_events as split_events

if TYPE_CHECKING:
    from tapeseal.wire.base import Codec

_PATHS = {
    "openai_chat": r"/chat/completions",
    "openai_responses": r"/responses",
    "anthropic_messages": r"/v1/messages|/anthropic/models/(?!count-tokens)[^/]+:(?:rawPredict|streamRawPredict)"
    r"|/model/[^/]*anthropic\.[^/]+/invoke",
    "gemini": r":(?:generateContent|streamGenerateContent)",
    "ollama_chat": r"/api/chat",
    "ollama_generate": r"/api/generate",
}
_PATH = re.compile("(?:" + "|".join(f"(?P<{name}>{path})" for name, path in _PATHS.items()) + ")/?$")


class Unreadable(Exception):
    """A body is not in this format at all."""


def format_of(method: str, url: str) -> str | None:
    """The format that a call's path suggests, whichever host serves it."""
    match = _PATH.search(url.partition("?")[0].replace("%3A", ":")) if method.upper() == "POST" else None
    return match.lastgroup if match else None


@cache
def codec(name: str) -> "Codec":
    if name not in _PATHS:
        raise Unreadable(f"there is no format {name!r}")
    found: Codec = import_module(f"tapeseal.wire.{name}").CODEC
    return found
