"""Streams as events: server-sent events and JSON lines. Only CR and LF end a line."""

import codecs
import re
from collections.abc import Iterator

_BLANK_LINE = re.compile(r"(?:\r\n|\r(?!\n)|\n){2,}")
_NEWLINE = re.compile(r"\n")
_LINE = re.compile(r"[^\r\n]+")
_SSE_START = re.compile(r"\ufeff?\s*(?:data:|event:|id:.*\s+(?:data|event):|retry: ?\d|:.*\s+(?:data:|event:|:))")
_JSON_LINES_START = re.compile(r'\{"[^\n]*\}\r?\n\{"')


def split_events(text: str, content_type: str) -> list[str] | None:
    """A stream's events, which join to exactly `text`. None if it is not a stream. Servers mislabel both ways."""
    kind = content_type.lower()
    is_json = text[:256].lstrip()[:1] in ("{", "[")
    if is_json and ("ndjson" in kind or "jsonl" in kind or _JSON_LINES_START.match(text)):
        return _cut(text, _NEWLINE)
    if not is_json and ("event-stream" in kind or _SSE_START.match(text[:4096])):
        return _cut(text, _BLANK_LINE)
    return None


def _cut(text: str, separator: re.Pattern[str]) -> list[str]:
    ends = [0, *(match.end() for match in separator.finditer(text))]
    if ends[-1] < len(text):
        ends.append(len(text))
    return [text[ends[at] : ends[at + 1]] for at in range(len(ends) - 1)]


def fields_of(event: str) -> tuple[str, list[str]]:
    """An event's name and its data lines. A JSON line is its own data."""
    name, data = "", []
    for line in _LINE.findall(event.removeprefix("\ufeff")):
        if line.startswith("data:"):
            data.append(line[5:].removeprefix(" "))
        elif line.startswith("event:"):
            name = line[6:].strip()
        elif line.lstrip().startswith("{") and not data:
            return name, [event[event.index(line) :]]
    return name, data


class Splitter:
    """The same for a live stream, whose chunks may end anywhere."""

    def __init__(self, *, json_lines: bool = False) -> None:
        self._separator = _NEWLINE if json_lines else _BLANK_LINE
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._held: list[str] = []
        self._tail = ""

    def feed(self, chunk: bytes) -> Iterator[str]:
        text, at = self._tail + self._decoder.decode(chunk), 0
        for match in self._separator.finditer(text):
            event, self._held = "".join([*self._held, text[at : match.end()]]), []
            at = match.end()
            yield event
        # Only the line ends are searched again, so that one long event costs its length once.
        body = text[at:].rstrip("\r\n")
        self._held.append(body)
        self._tail = text[at + len(body) :]

    def finish(self) -> list[str]:
        rest = "".join([*self._held, self._tail, self._decoder.decode(b"", final=True)])
        return [rest] if rest.strip() else []
