"""What chat and generate have in common."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from tapeseal.types import Block, Message, Request, StopReason, ToolCall, Usage
from tapeseal.wire import fields, media
from tapeseal.wire.base import Reader
from tapeseal.wire.calls import read_call
from tapeseal.wire.draft import Draft
from tapeseal.wire.pieces import Piece, Text, assemble, leftover, pieces_of
from tapeseal.wire.values import Json, count, filled, merged, obj, objects, plain, present, string, take

_SAMPLING = fields.Sampling("options.num_predict", "options.temperature", "options.top_p", "options.stop")


def read_settings(body: Json, url: str) -> Json:
    """Take the model, format and options out of a body, as arguments for `Request`."""
    schema = {} if take(body, "format", lambda form: form == "json") else take(body, "format", dict) or None
    take(body, "format", lambda form: form == "")
    return {"model": fields.take_model(body, url), "response_schema": schema, **_SAMPLING.read(body)}


def with_settings(body: Json, request: Request, rest: Json, draft: Draft, stream: bool) -> Json:
    schema = None if request.response_schema is None else request.response_schema or "json"
    # Ollama streams unless it is told not to.
    settings = {"format": schema, **_SAMPLING.write(request, draft), "stream": stream}
    return present(merged({"model": request.model, **body, **settings}, rest))


def take_pieces(name: str, message: Json, text_key: str) -> Iterator[Piece]:
    if thinking := take(message, "thinking", str):
        yield Block(kind="reasoning", text=thinking)
    for image in take(message, "images", fields.is_strings) or []:
        block = Block(kind="media", media_type=media.ANY_IMAGE, data=image)
        yield block.replace(media_type=media.type_of(block))
    yield Text(take(message, text_key, str) or "")
    for call in objects(take(message, "tool_calls", list)):
        function = obj(call.pop("function", None))
        extra = leftover(name, call | {"id": None, "type": None})
        yield read_call(call.get("id"), function.get("name"), function.get("arguments"), extra)


def write_pieces(message: Message, draft: Draft) -> Json:
    """A message's content, thinking, images and calls, as chat has them."""
    texts, thinking, images, calls = [], [], [], []
    for piece in pieces_of(message):
        if isinstance(piece, ToolCall):
            function = {"name": piece.name, "arguments": draft.object_arguments(piece)}
            calls.append(draft.dress(piece, {**filled({"id": piece.id}), "function": function}))
            continue
        if isinstance(piece, Text) or piece.kind == "refusal":
            texts.append(piece.text or "")
        elif piece.kind == "reasoning" and piece.text:
            thinking.append(piece.text)
        elif piece.kind == "media" and piece.data is not None and media.is_image(piece):
            images.append(piece.data)
        else:
            draft.drop(piece, message.role)
            continue
        draft.rest(piece)
    # An answer's runs of text flow into each other. A prompt's parts are separate thoughts.
    content = ("" if message.role == "assistant" else "\n\n").join(filter(None, texts))
    return {"content": content, **filled({"thinking": "\n\n".join(thinking), "images": images, "tool_calls": calls})}


class OllamaReader(Reader):
    stop_reasons: ClassVar[Mapping[str, StopReason]] = {"stop": "stop", "length": "length", "tool_calls": "tool_calls"}

    def __init__(self, *, streamed: bool = True) -> None:
        super().__init__(streamed=streamed)
        self._texts: list[str] = []
        self._thinking: list[str] = []
        self._images: list[str] = []
        self._calls: list[Json] = []

    def _accept(self, payload: Json) -> str | None:
        message = obj(payload.get("message"))
        if "model" not in payload and "done" not in payload:
            return None
        if not (message or isinstance(payload.get("response"), str) or isinstance(payload.get("done"), bool)):
            return None
        self._model = string(payload.get("model")) or self._model
        self._finish = string(payload.get("done_reason")) or self._finish
        # The first line of a stream, cut off from the rest, looks like a plain body.
        self.complete = bool(payload.get("done", self.complete))
        self._usage |= present({key: payload.get(key) for key in ("prompt_eval_count", "eval_count")})
        self._thinking.append(string(message.get("thinking") or payload.get("thinking")))
        self._images += filter(None, [string(payload.get("image"))])
        self._calls += objects(message.get("tool_calls"))
        self._texts.append(string(message.get("content") or payload.get("response")))
        return self._texts[-1]

    def _message(self) -> Message:
        texts = {"content": "".join(self._texts), "thinking": "".join(self._thinking)}
        message = plain(texts | {"images": self._images, "tool_calls": self._calls})
        return assemble(self.format, "assistant", take_pieces(self.format, message, "content"))

    def _tokens(self) -> Usage:
        usage = self._usage
        return Usage(input_tokens=count(usage.get("prompt_eval_count")), output_tokens=count(usage.get("eval_count")))
