"""What all codecs share: a stream is folded into the body that a plain call would have had, and read as that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from tapeseal.types import Message, Request, Response, StopReason
from tapeseal.wire import Unreadable
from tapeseal.wire.framing import fields_of
from tapeseal.wire.loose import Json, dumps, error_in, loads, mended, objs, own, stop_reason, text
from tapeseal.wire.writing import Writing, Written


class Reader(ABC):
    """Folds a stream's events as they come."""

    def __init__(self, codec: "Codec") -> None:
        self.finished = False
        """The terminal event has come."""
        self.understood = False
        self.error: str | None = None
        self._codec = codec

    @abstractmethod
    def fold(self, data: Json) -> str:
        """Take one event's data, and return the visible text that it adds."""

    @abstractmethod
    def body(self) -> Json: ...

    def feed(self, event: str) -> str:
        name, lines = fields_of(event)
        with _reading():
            return "".join(self.take(data, name) for data in self._payloads(name, lines))

    def take(self, data: Json, name: str = "") -> str:
        error = error_in(data) or (text(data.get("message")) or dumps(data) if name == "error" else None)
        if error:
            self.error, self.finished, self.understood = self.error or error, True, True
        return self.fold({"type": name, **data} if name else data)

    def response(self) -> Response:
        if not self.understood:
            raise Unreadable(f"no event of the stream is {self._codec.name}")
        with _reading():
            response = self._codec.response_from(mended(self.body()))
            if self.error:
                return response.replace(error=mended(self.error), stop_reason="error")
        if response.stop_reason is None and self.finished and response.message.tool_calls:
            return response.replace(stop_reason="tool_calls")
        return response

    def _payloads(self, name: str, lines: list[str]) -> list[Json]:
        data = "\n".join(lines)
        if data.startswith("[DONE]"):
            self.finished = True
            return []
        try:
            return objs(loads(data)) if data else []
        except ValueError:
            if len(lines) > 1:  # Some servers leave out the blank line between events.
                return [payload for line in lines for payload in self._payloads(name, [line])]
            return [{"error": data}] if name == "error" else []


class Codec(ABC):
    name: ClassVar[str]
    stop_reasons: ClassVar[dict[str, StopReason]]

    @abstractmethod
    def reader(self) -> Reader: ...

    @abstractmethod
    def is_response(self, body: Json) -> bool: ...

    @abstractmethod
    def response_from(self, body: Json) -> Response: ...

    @abstractmethod
    def request_from(self, body: Json, url: str) -> Request: ...

    @abstractmethod
    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        """The path below the vendor's usual base URL, and the body."""

    def read_request(self, body: Any, url: str = "") -> Request:
        if not isinstance(body, dict):
            raise Unreadable("the request is not a JSON object")
        with _reading():
            return self.request_from(body, url)

    def write_request(self, request: Request, *, stream: bool = False) -> Written:
        writing = Writing(self.name, request)
        path, body = self.request_to(writing, stream)
        return Written(path, body, writing.lost())

    def read_response(self, body: str | list[str]) -> Response:
        """From a body's exact text, or from a stream's events."""
        reader = self.reader()
        if isinstance(body, list):
            for event in body:
                reader.feed(event)
            return reader.response()
        with _reading():
            value = loads(body)
            if isinstance(value, list):  # A stream written as one array.
                for data in objs(value):
                    reader.take(data)
                return reader.response()
            value = mended(value) if "\\ud" in body or "\\uD" in body else value
            error = error_in(value)
            if self.is_response(value):
                response = self.response_from(value)
                return response.replace(error=error, stop_reason="error") if error else response
            if error:
                return Response(message=Message(role="assistant"), stop_reason="error", error=error)
        raise Unreadable(f"the body is not {self.name}")

    def is_complete(self, events: list[str]) -> bool:
        reader = self.reader()
        try:
            for event in events[-8:]:
                reader.feed(event)
        except Unreadable:
            return False
        return reader.finished

    def respond(self, message: Message, word: Any, **fields: Any) -> Response:
        """A response whose stop reason is the vendor's `word`, made neutral."""
        reason = stop_reason(word, self.stop_reasons, has_calls=bool(message.tool_calls))
        if reason in (None, "stop") and any(block.kind == "refusal" for block in message.blocks):
            reason = "refusal"
        extra = own(self.name, {"$stopReason": word} if reason in ("other", "error") else {})
        return Response(message=message, stop_reason=reason, extra=extra, **fields)


@contextmanager
def _reading() -> Iterator[None]:
    """Recording must never depend on a codec, so a shape that none foresaw is unreadable and not a crash."""
    try:
        yield
    except (ValueError, TypeError, AttributeError, LookupError, RecursionError) as error:
        raise Unreadable(str(error)) from error
