"""Anthropic's Messages API, also as Vertex and Bedrock serve it."""

import re
from typing import ClassVar

from tapeseal.types import Request, Response, StopReason, ToolSpec, Usage
from tapeseal.wire.anthropic_messages.blocks import NAME, read_blocks, read_messages, write_messages
from tapeseal.wire.anthropic_messages.stream import MessagesReader
from tapeseal.wire.base import Codec
from tapeseal.wire.loose import Json, given, number, obj, objs, own, rest, text, texts, total, whole
from tapeseal.wire.parts import assemble
from tapeseal.wire.writing import CHOICES, NO_PARAMETERS, Writing

DEFAULT_MAX_TOKENS = 4096
_NEUTRAL = (
    "messages",
    "system",
    "model",
    "tools",
    "max_tokens",
    "temperature",
    "top_p",
    "stop_sequences",
    "stream",
    "tool_choice",
    "output_config",
    "output_format",
    "anthropic_version",
)


class AnthropicMessages(Codec):
    name = NAME
    stop_reasons: ClassVar[dict[str, StopReason]] = {
        "end_turn": "stop",
        "stop_sequence": "stop",
        "tool_use": "tool_calls",
        "max_tokens": "length",
        "model_context_window_exceeded": "length",
        "refusal": "refusal",
        "pause_turn": "pause",
        "compaction": "pause",
    }

    def reader(self) -> MessagesReader:
        return MessagesReader(self)

    def is_response(self, body: Json) -> bool:
        return isinstance(body.get("content"), list) and (body.get("role") == "assistant" or "stop_reason" in body)

    def response_from(self, body: Json) -> Response:
        counts = obj(body.get("usage"))
        read, written = counts.get("cache_read_input_tokens"), counts.get("cache_creation_input_tokens")
        usage = Usage(
            input_tokens=total(counts.get("input_tokens"), read, written),
            output_tokens=whole(counts.get("output_tokens")),
            cache_read_tokens=whole(read) or None,
            cache_write_tokens=whole(written) or None,
            reasoning_tokens=whole(obj(counts.get("output_tokens_details")).get("thinking_tokens")) or None,
        )
        message = assemble(NAME, "assistant", read_blocks(body.get("content")))
        return self.respond(message, body.get("stop_reason"), model=text(body.get("model")) or None, usage=usage)

    def request_from(self, body: Json, url: str) -> Request:
        choice, config = obj(body.get("tool_choice")), obj(body.get("output_config"))
        extra = rest(body, *_NEUTRAL) | given(
            tool_choice=rest(choice, "type", "name"), output_config=rest(config, "format")
        )
        wanted = obj(config.get("format") or body.get("output_format"))
        in_url = re.search(r"/models?/([^/]+?)(?::\w*[rR]awPredict|/invoke)", url)
        return Request(
            messages=read_messages(body.get("system"), objs(body["messages"])),
            model=text(body.get("model")) or (in_url[1] if in_url else None),
            tools=[_read_tool(tool) for tool in objs(body.get("tools"))],
            tool_choice="required"
            if choice.get("type") == "any"
            else text(choice.get("name") or choice.get("type")) or None,
            response_schema=obj(wanted.get("schema")) if wanted else None,
            max_output_tokens=whole(body.get("max_tokens")),
            temperature=number(body.get("temperature")),
            top_p=number(body.get("top_p")),
            stop=texts(body.get("stop_sequences")),
            extra=own(NAME, extra),
        )

    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        request, fields = writing.request, writing.fields(writing.request)
        system, messages = write_messages(writing)
        choice = request.tool_choice
        chosen = (
            given(type=choice and choice.replace("required", "any"))
            if choice in (None, *CHOICES)
            else {"type": "tool", "name": choice}
        )
        if request.response_schema == {}:
            writing.lose("the demand for JSON without a schema")
        wanted = {"type": "json_schema", "schema": request.response_schema} if request.response_schema else None
        limit = DEFAULT_MAX_TOKENS if request.max_output_tokens is None else request.max_output_tokens
        body = {"model": request.model, "max_tokens": limit, "messages": messages} | given(
            system=system,
            tools=[raw or _write_tool(writing, tool) for tool, raw in writing.tools()],
            tool_choice=obj(fields.pop("tool_choice", None)) | chosen,
            output_config=obj(fields.pop("output_config", None)) | given(format=wanted),
            temperature=request.temperature,
            top_p=request.top_p,
            stop_sequences=request.stop,
            stream=stream or None,
        )
        return "/v1/messages", body | fields


def _read_tool(tool: Json) -> ToolSpec:
    if "input_schema" not in tool:
        return ToolSpec(name=text(tool.get("name") or tool.get("type")), extra={NAME: {"$raw": tool}})
    return ToolSpec(
        name=text(tool.get("name")),
        description=text(tool.get("description")),
        parameters=obj(tool["input_schema"]),
        extra=own(NAME, rest(tool, "name", "description", "input_schema")),
    )


def _write_tool(writing: Writing, tool: ToolSpec) -> Json:
    schema = tool.parameters or NO_PARAMETERS
    return given(name=tool.name, description=tool.description or None, input_schema=schema) | writing.fields(tool)


CODEC = AnthropicMessages()
