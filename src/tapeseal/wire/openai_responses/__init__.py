"""OpenAI's Responses API."""

from typing import ClassVar

from tapeseal.types import Message, Request, Response, StopReason
from tapeseal.wire import openai_shared as shared
from tapeseal.wire.base import Codec
from tapeseal.wire.loose import Json, error_in, given, number, obj, objs, own, rest, text, whole
from tapeseal.wire.openai_responses.items import NAME, read_input, read_output, write_input
from tapeseal.wire.openai_responses.stream import ResponsesReader
from tapeseal.wire.writing import CHOICES, NO_PARAMETERS, Writing

_NEUTRAL = (
    "input",
    "instructions",
    "model",
    "tools",
    "max_output_tokens",
    "temperature",
    "top_p",
    "stream",
    "stream_options",
    "text",
)


class OpenAIResponses(Codec):
    name = NAME
    stop_reasons: ClassVar[dict[str, StopReason]] = {
        "completed": "stop",
        "max_output_tokens": "length",
        "max_tokens": "length",
        "content_filter": "refusal",
        "queued": "pause",
        "in_progress": "pause",
        "failed": "error",
    }

    def reader(self) -> ResponsesReader:
        return ResponsesReader(self)

    def is_response(self, body: Json) -> bool:
        return isinstance(body.get("output"), list) or body.get("object") == "response"

    def response_from(self, body: Json) -> Response:
        error, status = error_in(body), body.get("status")
        if status == "incomplete":
            status = obj(body.get("incomplete_details")).get("reason") or status
        return self.respond(
            read_output(objs(body.get("output"))),
            status,
            model=text(body.get("model")) or None,
            usage=shared.read_usage(obj(body.get("usage"))),
            error=error or ("the response failed" if status == "failed" else None),
        )

    def request_from(self, body: Json, url: str) -> Request:
        extra, options = rest(body, *_NEUTRAL), obj(body.get("text"))
        wanted = obj(options.get("format"))
        schema = shared.read_format(wanted, wanted, extra)
        extra |= given(text=rest(options, "format"))
        system = Message(role="system", content=text(body.get("instructions")), extra={NAME: {"$instructions": True}})
        return Request(
            messages=[*([system] if system.content else []), *read_input(body.get("input"))],
            model=text(body.get("model")) or None,
            tools=[shared.read_tool(NAME, tool, tool) for tool in objs(body.get("tools"))],
            tool_choice=shared.take_tool_choice(extra),
            response_schema=schema,
            max_output_tokens=whole(body.get("max_output_tokens")),
            temperature=number(body.get("temperature")),
            top_p=number(body.get("top_p")),
            extra=own(NAME, extra),
        )

    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        request, fields = writing.request, writing.fields(writing.request)
        # Unlike chat, this API is strict unless told otherwise, and would refuse an ordinary schema.
        plain = {"type": "function", "parameters": NO_PARAMETERS, "strict": False}
        tools = [raw or plain | shared.write_function(writing, tool) for tool, raw in writing.tools()]
        choice, schema = request.tool_choice, shared.write_format(writing)
        wanted = None if schema is None else {"type": "json_schema", **schema} if schema else {"type": "json_object"}
        if request.stop:
            writing.lose("the stop sequences")
        instructions = [message for message in writing.messages[:1] if writing.note(message, "$instructions")]
        body = {"model": request.model, "input": write_input(writing, writing.messages[len(instructions) :])} | given(
            instructions=instructions[0].content if instructions else None,
            tools=tools,
            tool_choice=choice if choice in (None, *CHOICES) else {"type": "function", "name": choice},
            text=obj(fields.pop("text", None)) | given(format=wanted),
            max_output_tokens=request.max_output_tokens,
            temperature=request.temperature,
            top_p=request.top_p,
            stream=stream or None,
        )
        return "/responses", body | fields


CODEC = OpenAIResponses()
