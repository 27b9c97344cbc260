"""Stream framing: server-sent events and newline-delimited JSON."""

import codecs
import re
from typing import Any

from tapeseal.wire.values import loads

DONE = object()
"""The payload of `data: [DONE]`."""

# Never splitlines(): U+2028 and its kind stand unescaped inside JSON strings.
_LINE_END = re.compile(r"\r\n|\n|\r")
_BLANK_LINE = re.compile(r"(?:\r\n|\n|\r(?!\n)){2}")
_FIRST_LINE = re.compile(r"[\ufeff \t\r\n]*([^\r\n]*)")
_SSE_FIELDS = ("data:", "event:", "id:", "retry:", ":")
_PADDING = "\ufeff \t\r\n"


def split_events(text: str, content_type: str) -> list[str] | None:
    """A stream's events as exact pieces of `text`, or None if it is not a stream."""
    boundary = _boundary(text, content_type, ended=True)
    if boundary is None:
        return None
    events, rest = _cut(text, boundary)
    return [*events, rest] if rest else events


class Splitter:
    """Splits a live stream into events, wherever its chunks end. A body that is no stream comes whole, on `close`."""

    def __init__(self, content_type: str = "") -> None:
        self._content_type = content_type
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._held: list[str] = []
        self._sniffed = False
        self._boundary: re.Pattern[str] | None = None

    def feed(self, chunk: bytes) -> list[str]:
        """The events that this chunk completes."""
        new = self._decoder.decode(chunk)
        after_return = bool(self._held) and self._held[-1].endswith("\r")
        if new:
            self._held.append(new)
        if not (after_return or "\n" in new or "\r" in new) or (self._sniffed and self._boundary is None):
            return []
        text = "".join(self._held)
        if not self._sniffed and _LINE_END.search(text.lstrip(_PADDING)):
            self._sniffed, self._boundary = True, _boundary(text, self._content_type, ended=False)
        if self._boundary is None:
            return []
        events, rest = _cut(text, self._boundary)
        if not rest and text.endswith("\r"):
            rest = events.pop()  # Its LF may be in the next chunk.
        self._held = [rest]
        return events

    def close(self) -> list[str]:
        """What is left when the stream has ended."""
        rest = "".join(self._held) + self._decoder.decode(b"", final=True)
        self._held = []
        return [rest] if rest else []


def _boundary(text: str, content_type: str, *, ended: bool) -> re.Pattern[str] | None:
    """What ends an event. The text outranks the content type, which gateways omit or get wrong."""
    head = _FIRST_LINE.match(text)
    assert head is not None
    line, declared = head[1], content_type.lower()
    if line.startswith(_SSE_FIELDS):
        return _BLANK_LINE if "event-stream" in declared or _looks_like_sse(text, line, ended) else None
    if not line.startswith(("{", "[")):
        return _BLANK_LINE if "event-stream" in declared and not line.startswith("<") else None
    by_lines = "ndjson" in declared or "jsonl" in declared
    if by_lines and line.startswith('{"') and head.end() == len(text):
        return _LINE_END
    if by_lines or not ended or text[head.end() :].strip():
        return _LINE_END if any(isinstance(value, dict) for value in _parsed(line) or []) else None
    return None


def _looks_like_sse(text: str, first_line: str, ended: bool) -> bool:
    # YAML may start with "id:" and CSS with ":root".
    return not ended or first_line.startswith("data:") or "\ndata:" in text or "\rdata:" in text


def _cut(text: str, boundary: re.Pattern[str]) -> tuple[list[str], str]:
    """The whole events, and the rest."""
    if "\r" not in text:
        end = "\n\n" if boundary is _BLANK_LINE else "\n"
        *bodies, rest = text.split(end)
        return [body + end for body in bodies], rest
    events, start = [], 0
    for match in boundary.finditer(text):
        events.append(text[start : match.end()])
        start = match.end()
    return events, text[start:]


def payloads(event: str) -> list[Any]:
    """The JSON values in one event. A comment, or an event that was cut short, has none."""
    event = event.strip(_PADDING)
    if event.startswith(("{", "[")):
        return _parsed(event) or []
    name, data = "", []
    for line in _LINE_END.split(event) if "\r" in event else event.split("\n"):
        if line.startswith("data:"):
            data.append(line[5:].strip(" "))
        elif line.startswith("event:"):
            name = line[6:].strip()
    text = "\n".join(data)
    values = _parsed(text) if text else []
    if values is None:
        # Some servers leave out the blank line between events.
        values = [value for line in data for value in _parsed(line) or []]
    if name == "error" and not (values and isinstance(values[0], dict) and values[0].get("error")):
        return [{"error": (values[0] if values else text) or "error"}]
    if name and len(values) == 1 and isinstance(values[0], dict):
        values[0].setdefault("type", name)
    return values


def is_garbled(event: str) -> bool:
    """Whether an event begins a JSON object that cannot be read."""
    return bool(re.search(r"^(?:data: *)?\{", event, re.MULTILINE)) and not payloads(event)


def _parsed(text: str) -> list[Any] | None:
    if text == "[DONE]":
        return [DONE]
    try:
        value = loads(text)
    except ValueError:
        return None
    return value if isinstance(value, list) else [value]
