"""OpenAI's chat completions, as Azure and the many compatible vendors also speak them."""

import re
from typing import ClassVar

from tapeseal.types import Request, Response, StopReason
from tapeseal.wire import openai_shared as shared
from tapeseal.wire.base import Codec
from tapeseal.wire.loose import Json, error_in, given, number, obj, objs, own, rest, text, texts, whole
from tapeseal.wire.openai_chat.messages import NAME, read_message, write_messages
from tapeseal.wire.openai_chat.stream import ChatReader
from tapeseal.wire.writing import CHOICES, Writing

_NEUTRAL = (
    "messages",
    "model",
    "tools",
    "max_completion_tokens",
    "temperature",
    "top_p",
    "stop",
    "stream",
    "stream_options",
)


class OpenAIChat(Codec):
    name = NAME
    stop_reasons: ClassVar[dict[str, StopReason]] = {
        **dict.fromkeys(("stop", "eos", "eos_token", "end_turn", "stop_sequence", "complete", "function_call"), "stop"),
        **dict.fromkeys(("tool_calls", "tool_call", "tool_use"), "tool_calls"),
        **dict.fromkeys(("length", "max_tokens", "model_length", "model_context_window_exceeded"), "length"),
        **dict.fromkeys(("content_filter", "safety", "sensitive", "refusal"), "refusal"),
        **dict.fromkeys(("error", "network_error", "insufficient_system_resource"), "error"),
    }

    def reader(self) -> ChatReader:
        return ChatReader(self)

    def is_response(self, body: Json) -> bool:
        return isinstance(body.get("choices"), list)

    def response_from(self, body: Json) -> Response:
        choice = next(iter(objs(body.get("choices"))), {})
        message = read_message({**obj(choice.get("message")), "role": "assistant"}, answer=True)
        usage = shared.read_usage(obj(body.get("usage") or obj(body.get("x_groq")).get("usage")))
        error = error_in(choice)
        word = "error" if error else choice.get("finish_reason")
        return self.respond(message, word, model=text(body.get("model")) or None, usage=usage, error=error)

    def request_from(self, body: Json, url: str) -> Request:
        extra = rest(body, *_NEUTRAL)
        limit = whole(body.get("max_completion_tokens"))
        if limit is None and whole(extra.get("max_tokens")) is not None:
            limit, extra["$limit"] = whole(extra.pop("max_tokens")), "max_tokens"
        wanted = obj(extra.get("response_format"))
        schema = shared.read_format(wanted, obj(wanted.get("json_schema")), extra)
        if schema is not None:
            del extra["response_format"]
        deployment = re.search(r"/deployments/([^/]+)/", url)
        return Request(
            messages=[read_message(message) for message in objs(body["messages"])],
            model=text(body.get("model")) or (deployment[1] if deployment else None),
            tools=[shared.read_tool(NAME, tool, obj(tool.get("function"))) for tool in objs(body.get("tools"))],
            tool_choice=shared.take_tool_choice(extra),
            response_schema=schema,
            max_output_tokens=limit,
            temperature=number(body.get("temperature")),
            top_p=number(body.get("top_p")),
            stop=texts(body.get("stop")),
            extra=own(NAME, extra),
        )

    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        request = writing.request
        tools = [
            raw
            or {
                "type": "function",
                "function": shared.write_function(writing, tool),
                **obj(writing.note(tool, "$outer")),
            }
            for tool, raw in writing.tools()
        ]
        choice, schema = request.tool_choice, shared.write_format(writing)
        body = {"model": request.model, "messages": write_messages(writing)} | given(
            tools=tools,
            tool_choice=choice if choice in (None, *CHOICES) else {"type": "function", "function": {"name": choice}},
            response_format={"type": "json_schema", "json_schema": schema} if schema else None,
            temperature=request.temperature,
            top_p=request.top_p,
            stop=request.stop,
            **{writing.note(request, "$limit") or "max_completion_tokens": request.max_output_tokens},
        )
        if schema == {}:
            body["response_format"] = {"type": "json_object"}
        if stream:
            body |= {"stream": True, "stream_options": {"include_usage": True}}
        return "/chat/completions", body | writing.fields(request)


CODEC = OpenAIChat()
