"""Ollama's own chat API."""

from typing import Any, ClassVar

from tapeseal.types import Block, Message, Request, Response, StopReason, ToolCall, Usage
from tapeseal.wire import openai_shared
from tapeseal.wire.base import Codec, Reader
from tapeseal.wire.loose import Json, given, number, obj, objs, own, rest, text, texts, tool_call, whole
from tapeseal.wire.parts import Part, Text, assemble, role_of
from tapeseal.wire.writing import Writing

_IMAGE_TYPES = {"/9j/": "image/jpeg", "R0lG": "image/gif", "UklG": "image/webp"}


class OllamaChat(Codec):
    name = "ollama_chat"
    stop_reasons: ClassVar[dict[str, StopReason]] = {"stop": "stop", "length": "length"}
    conversation_fields: ClassVar[tuple[str, ...]] = ("messages", "tools")

    def reader(self) -> Reader:
        return _OllamaReader(self)

    def is_response(self, body: Json) -> bool:
        return "done" in body and (isinstance(body.get("message"), dict) or isinstance(body.get("response"), str))

    def response_from(self, body: Json) -> Response:
        usage = Usage(input_tokens=whole(body.get("prompt_eval_count")), output_tokens=whole(body.get("eval_count")))
        word = body.get("done_reason") or ("stop" if body.get("done") else None)
        message = self.read_message({**_said(body), "role": "assistant"})
        return self.respond(message, word, model=text(body.get("model")) or None, usage=usage)

    def read_message(self, message: Json) -> Message:
        parts: list[Part] = []
        if text(message.get("thinking")):
            parts.append(Block(kind="reasoning", text=message["thinking"], extra={self.name: {"$field": "thinking"}}))
        for image in texts(message.get("images")):
            parts.append(Block(kind="media", media_type=_IMAGE_TYPES.get(image[:4], "image/png"), data=image))
        parts.append(Text(text(message.get("content")), {}))
        for call in objs(message.get("tool_calls")):
            function = obj(call.get("function"))
            parts.append(tool_call(call.get("id"), function.get("name"), function.get("arguments"), {}))
        name, call_id = text(message.get("tool_name") or message.get("name")), text(message.get("tool_call_id"))
        return assemble(self.name, role_of(message.get("role")), parts, name=name or None, tool_call_id=call_id or None)

    def read_conversation(self, body: Json) -> list[Message]:
        return [self.read_message(message) for message in objs(body["messages"])]

    def request_from(self, body: Json, url: str) -> Request:
        options, wanted = obj(body.get("options")), body.get("format")
        extra = rest(body, "model", "options", "format", "stream", *self.conversation_fields)
        return Request(
            messages=self.read_conversation(body),
            model=text(body.get("model")) or None,
            tools=[
                openai_shared.read_tool(self.name, tool, obj(tool.get("function"))) for tool in objs(body.get("tools"))
            ],
            response_schema=obj(wanted) if wanted else None,
            max_output_tokens=whole(options.get("num_predict")),
            temperature=number(options.get("temperature")),
            top_p=number(options.get("top_p")),
            stop=texts(options.get("stop")),
            extra=own(self.name, extra | given(options=rest(options, "num_predict", "temperature", "top_p", "stop"))),
        )

    def write_message(self, writing: Writing, message: Message) -> Json:
        written: Json = {"role": message.role, "content": message.content}
        for part in writing.parts(message):
            if isinstance(part, ToolCall):
                writing.fields(part)
                function = {"name": part.name, "arguments": writing.arguments_object(part)}
                written.setdefault("tool_calls", []).append(given(id=part.id or None, function=function))
            elif isinstance(part, Block) and part.kind != "media":
                written["thinking"] = part.text
            elif isinstance(part, Block) and part.data and (part.media_type or "").startswith("image/"):
                written.setdefault("images", []).append(part.data)
            elif isinstance(part, Block):
                writing.lose_media(part)
        if message.is_error:
            writing.lose("the mark on a tool result that it is an error")
        result = (
            given(tool_name=message.name, tool_call_id=message.tool_call_id or None) if message.role == "tool" else {}
        )
        return written | result | writing.fields(message)

    def write_conversation(self, writing: Writing) -> tuple[str, Json]:
        choice = writing.request.tool_choice
        if choice not in (None, "auto", "none"):
            writing.lose(f"the tool choice {choice!r}")
        tools = [
            raw or {"type": "function", "function": openai_shared.write_function(writing, tool)}
            for tool, raw in writing.tools()
        ]
        messages = [self.write_message(writing, message) for message in writing.messages]
        return "/api/chat", {"messages": messages} | given(tools=None if choice == "none" else tools)

    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        request, fields = writing.request, writing.fields(writing.request)
        path, conversation = self.write_conversation(writing)
        options = given(
            num_predict=request.max_output_tokens,
            temperature=request.temperature,
            top_p=request.top_p,
            stop=request.stop,
        )
        settings = given(
            format="json" if request.response_schema == {} else request.response_schema,
            options=options | obj(fields.pop("options", None)),
        )
        return path, {"model": request.model, **conversation, "stream": stream, **settings, **fields}


def _said(body: Json) -> Json:
    return obj(body.get("message")) or {"content": body.get("response"), "thinking": body.get("thinking")}


class _OllamaReader(Reader):
    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self._last: Json = {}
        self._pieces: dict[str, list[Any]] = {"content": [], "thinking": [], "tool_calls": []}

    def fold(self, data: Json) -> str:
        self.understood |= self._codec.is_response(data)
        self.finished |= data.get("done") is True
        self._last |= data
        said = _said(data)
        self._pieces["content"].append(text(said.get("content")))
        self._pieces["thinking"].append(text(said.get("thinking")))
        self._pieces["tool_calls"] += objs(said.get("tool_calls"))
        return text(said.get("content"))

    def body(self) -> Json:
        joined = {name: "".join(self._pieces[name]) for name in ("content", "thinking")}
        return self._last | {"message": self._pieces | joined}


CODEC = OllamaChat()
