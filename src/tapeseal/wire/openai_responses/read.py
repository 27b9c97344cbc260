"""Responses requests and items, into the neutral types. A run of the model's items is one assistant message."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

from tapeseal.types import Block, Message, Request, ToolSpec
from tapeseal.wire import fields, media
from tapeseal.wire.calls import id_text, read_call
from tapeseal.wire.pieces import Piece, Role, Text, assemble, leftover, vendor_block
from tapeseal.wire.values import Json, Unreadable, dumps, filled, objects, string, take

NAME = "openai_responses"
SAMPLING = fields.Sampling("max_output_tokens")
PARAGRAPH = "\n\n"

_TEXT_TYPES = ("input_text", "output_text", "text")
_STANDS_FOR_INPUT = {"prompt", "previous_response_id", "conversation", "instructions"}


def read_request(body: Json, url: str) -> Request:
    if isinstance(body.get("input"), str):
        body["input"] = [{"role": "user", "content": body["input"]}]
    elif body.get("input") is None and body.keys() & {"model", "prompt"} and body.keys() & _STANDS_FOR_INPUT:
        body["input"] = []
    messages = list(_messages(fields.take_messages(body, "input")))
    if instructions := take(body, "instructions", str):
        messages.insert(0, Message(role="system", content=instructions, extra={NAME: {"_instructions": True}}))
    return Request(
        messages=messages,
        model=fields.take_model(body, url),
        tool_choice=fields.take_openai_choice(body, "name") if body.get("tools") else None,
        tools=fields.take_tools(body, _tool),
        response_schema=fields.take_openai_schema(body, "text.format", "schema"),
        **SAMPLING.read(body),
        extra=leftover(NAME, body),
    )


def _tool(tool: Json) -> ToolSpec | None:
    if tool.get("type") != "function" or not isinstance(tool.get("name"), str):
        return None
    # Left unsaid, the server decides on strictness. A tool from another format is written as not strict.
    tool["_server_strict"] = tool.get("strict") is None or None
    return fields.read_tool(NAME, tool)


def _from_model(item: Json) -> bool:
    if "role" in item:
        return bool(item["role"] == "assistant")
    if not item.keys() & {"type", "id"}:
        raise Unreadable("An input item has neither a role nor a type.")
    return not string(item.get("type")).endswith(("_output", "_response"))


def _messages(items: list[Json]) -> Iterator[Message]:
    for from_model, run in groupby(items, _from_model):
        if from_model:
            yield read_output(list(run))
        else:
            yield from map(_input, run)


def _input(item: Json) -> Message:
    kind = item.get("type")
    if kind in ("function_call_output", "custom_tool_call_output"):
        take(item, "type", lambda kind: kind == "function_call_output")
        pieces, call_id = _input_parts(item.pop("output", None)), id_text(item.pop("call_id", None))
        return assemble(NAME, "tool", pieces, item, tool_call_id=call_id or None)
    if "role" not in item or kind not in (None, "message"):
        return assemble(NAME, "user", [vendor_block(NAME, item)], {"_bare": True})
    role: Role = "system" if item["role"] in ("system", "developer") else "user"
    take(item, "role", lambda spelled: spelled == role)
    return assemble(NAME, role, _input_parts(item.pop("content", None)), item | {"type": None})


def _input_parts(content: Any) -> list[Piece]:
    if isinstance(content, list) and len(objects(content)) == len(content):
        return [_input_part(part) for part in content]
    return [] if content is None else [Text(content if isinstance(content, str) else dumps(content))]


def _input_part(part: Json) -> Piece:
    kind, bare = part.get("type"), {"type": None}
    if kind in _TEXT_TYPES:
        return Text(take(part, "text", str) or "", leftover(NAME, part | bare))
    if kind == "input_image" and (url := take(part, "image_url", str)):
        take(part, "detail", lambda detail: detail == "auto")
        return media.from_url(url, leftover(NAME, part | bare), media.ANY_IMAGE)
    if kind == "input_file":
        url = take(part, "file_url", str) or take(part, "file_data", lambda data: string(data).startswith("data:"))
        if url:
            return media.from_url(url, leftover(NAME, part | bare | {"_file": True}))
    return vendor_block(NAME, part)


def read_output(items: list[Json]) -> Message:
    """Consumes `items`."""
    pieces: list[Piece] = []
    for item in items:
        is_message = item.get("type") == "message" or (item.get("type") is None and "role" in item)
        pieces += _message_parts(item) if is_message else [_output_item(item)]
    return assemble(NAME, "assistant", pieces)


def _message_parts(item: Json) -> Iterator[Piece]:
    """The first part carries the item's fields, and each later one says that it `_joins` it."""
    content = item.pop("content", None)
    parts = [{"type": "output_text", "text": content}] if isinstance(content, str) else objects(content)
    take(item, "status", lambda status: status == "completed")
    head = item | {"type": None, "role": None}
    for part in parts or [{"type": "output_text"}]:
        kind = part.get("type")
        if kind in _TEXT_TYPES:
            text = take(part, "text", str) or ""
            yield Text(text, leftover(NAME, head | {"part": filled(part | {"type": None}) or None}))
        elif kind == "refusal":
            yield Block(kind="refusal", text=string(part.get("refusal")), extra=leftover(NAME, head))
        else:
            yield Block(kind="vendor", extra=leftover(NAME, head | {"part": part}))
        head = {"_joins": True}


def _output_item(item: Json) -> Piece:
    kind = item.get("type")
    if kind in ("function_call", "custom_tool_call"):
        custom = kind == "custom_tool_call"
        call = [item.pop(key, None) for key in ("call_id", "name", "input" if custom else "arguments")]
        take(item, "status", lambda status: status == "completed")
        take(item, "caller", lambda caller: caller == {"type": "direct"})
        extra = leftover(NAME, item | {"type": kind if custom else None})
        return read_call(call[0], call[1], call[2], extra, free_text=custom)
    if kind == "reasoning":
        return _reasoning(item)
    if kind == "image_generation_call" and (data := take(item, "result", str)):
        media_type = f"image/{string(item.get('output_format')) or 'png'}"
        return Block(kind="media", media_type=media_type, data=data, extra=leftover(NAME, item))
    return vendor_block(NAME, item)


def _reasoning(item: Json) -> Block:
    """The text joins the summary and the content. The parts' lengths are noted unless there is just one summary."""
    summary, content = (
        [string(part.get("text")) for part in objects(take(item, key, list))] for key in ("summary", "content")
    )
    if content or len(summary) > 1 or summary == [""]:
        item |= filled({"_summary": list(map(len, summary)), "_content": list(map(len, content))})
    return Block(kind="reasoning", text=PARAGRAPH.join(summary + content) or None, extra=leftover(NAME, item))
