"""Input and output items. All the items that a model wrote in one turn are one neutral message."""

from itertools import groupby
from typing import Any

from tapeseal.types import Block, Message, ToolCall
from tapeseal.wire.loose import Json, dumps, given, media, objs, own, rest, text, tool_call, url_of
from tapeseal.wire.parts import Part, Text, assemble, role_of, vendor_block
from tapeseal.wire.writing import Writing

NAME = "openai_responses"
_CALLS = ("function_call", "custom_tool_call")
_RESULTS = ("function_call_output", "custom_tool_call_output")


def read_output(items: list[Json]) -> Message:
    # A reasoning item is refused unless the item after it comes back with its id. Otherwise ids are only noise.
    unwanted = ("status",) if any(item.get("type") == "reasoning" for item in items) else ("status", "id")
    return assemble(NAME, "assistant", [part for item in items for part in _read_item(item, unwanted)])


def read_input(items: Any) -> list[Message]:
    if isinstance(items, str):
        return [Message(role="user", content=items)]
    messages: list[Message] = []
    for from_model, run in groupby(objs(items), key=_is_from_model):
        messages += [read_output(list(run))] if from_model else map(_read_message, run)
    return messages


def _is_from_model(item: Json) -> bool:
    kind = text(item.get("type"))
    return item["role"] == "assistant" if "role" in item else not kind.endswith(("_output", "_response"))


def _read_item(item: Json, unwanted: tuple[str, ...]) -> list[Part]:
    kind = item.get("type", "message")
    if kind == "message":
        fields = rest(item, "type", "role", "content", *unwanted)
        parts = _read_content(item.get("content"))
        return [Text(part.text, fields) if isinstance(part, Text) else part for part in parts]
    if kind in _CALLS:
        extra = rest(item, "type", "call_id", "name", "arguments", "input", *unwanted)
        if kind == "function_call":
            return [tool_call(item.get("call_id"), item.get("name"), item.get("arguments"), own(NAME, extra))]
        extra["$custom"] = True
        return [
            ToolCall(
                id=text(item.get("call_id")),
                name=text(item.get("name")),
                arguments=text(item.get("input")),
                extra={NAME: extra},
            )
        ]
    if kind == "reasoning":
        field = "content" if objs(item.get("content")) else "summary"
        pieces = [text(piece.get("text")) for piece in objs(item.get(field))]
        extra = rest(item, "status", field) | given(**{"$field": "content" if field == "content" else None})
        return [Block(kind="reasoning", text="\n\n".join(pieces) or None, extra={NAME: extra})]
    return [vendor_block(NAME, item)]


def _read_content(content: Any) -> list[Part]:
    if not isinstance(content, list):
        return [Text(content if isinstance(content, str) else "" if content is None else dumps(content), {})]
    return [_read_part(part) for part in objs(content)]


def _read_part(part: Json) -> Part:
    kind = part.get("type")
    if kind in ("input_text", "output_text", "text"):
        return Text(text(part.get("text")), {})
    if kind == "refusal":
        return Block(kind="refusal", text=text(part.get("refusal")), extra={NAME: {"type": "refusal"}})
    for field, fallback in (("image_url", "image/*"), ("file_data", None), ("file_url", "application/pdf")):
        if text(part.get(field)).startswith(("data:", "http")):
            return media(part[field], own(NAME, rest(part, "type", field)), fallback)
    return vendor_block(NAME, {**part, "$part": True})


def _read_message(item: Json) -> Message:
    if "role" in item:
        notes = given(**{"$role": "developer" if item["role"] == "developer" else None})
        return assemble(NAME, role_of(item["role"]), _read_content(item.get("content")), notes)
    if item.get("type") not in _RESULTS:
        return assemble(NAME, "user", [vendor_block(NAME, item)])
    notes = given(**{"$custom": item["type"] != "function_call_output" or None})
    return assemble(NAME, "tool", _read_content(item.get("output")), notes, tool_call_id=text(item.get("call_id")))


def write_input(writing: Writing, messages: list[Message]) -> list[Json]:
    items: list[Json] = []
    custom: set[str | None] = set()
    for message in messages:
        parts = list(writing.parts(message))
        writing.fields(message)
        custom |= {call.id for call in message.tool_calls if writing.note(call, "$custom")}
        if message.role == "assistant":
            for part in parts:
                _write_model_part(writing, part, items)
            continue
        whole = [
            part
            for part in parts
            if isinstance(part, Block) and part.kind == "vendor" and not writing.note(part, "$part")
        ]
        items += map(writing.fields, whole)
        content = [piece for part in parts if part not in whole for piece in _write_part(writing, part)]
        plain = content[0]["text"] if len(content) == 1 and "text" in content[0] else content or ""
        if message.role == "tool":
            if message.is_error:
                writing.lose("the mark on a tool result that it is an error")
            is_custom = writing.note(message, "$custom") or message.tool_call_id in custom
            items.append({"type": _RESULTS[bool(is_custom)], "call_id": message.tool_call_id, "output": plain})
        elif content or not whole:
            items.append({"role": writing.note(message, "$role") or message.role, "content": plain})
    return items


def _write_model_part(writing: Writing, part: Part, items: list[Json]) -> None:
    if isinstance(part, Text) and "id" in part.fields:
        piece = {"type": "output_text", "text": part.text, "annotations": []}
        if items and items[-1].get("id") == part.fields["id"]:
            items[-1]["content"].append(piece)
        else:
            items.append(
                {"type": "message", "role": "assistant", "status": "completed", "content": [piece], **part.fields}
            )
    elif isinstance(part, Text):
        items.append({"role": "assistant", "content": part.text, **part.fields})
    elif isinstance(part, ToolCall):
        custom = writing.note(part, "$custom")
        arguments = {"input": part.arguments} if custom else {"arguments": writing.arguments_text(part)}
        items.append(
            {"type": _CALLS[bool(custom)], "call_id": part.id, "name": part.name, **arguments, **writing.fields(part)}
        )
    elif part.kind == "reasoning":
        field = writing.note(part, "$field") or "summary"
        pieces = (
            [{"type": "summary_text" if field == "summary" else "reasoning_text", "text": part.text}]
            if part.text
            else []
        )
        items.append({"summary": [], **writing.fields(part), field: pieces})
    elif part.kind == "refusal":
        items.append({"role": "assistant", "content": part.text})
    elif part.kind == "media":
        writing.lose_media(part, " in a message of the assistant")
    else:
        items.append(
            {"role": "assistant", "content": [writing.fields(part)]}
            if writing.note(part, "$part")
            else writing.fields(part)
        )


def _write_part(writing: Writing, part: Part) -> list[Json]:
    if isinstance(part, Text):
        return [{"type": "input_text", "text": part.text}]
    if isinstance(part, ToolCall) or part.kind != "media":
        return [writing.fields(part)]
    kind, _, subtype = (part.media_type or "").partition("/")
    if kind == "image":
        return [{"type": "input_image", "image_url": url_of(part), "detail": "auto", **writing.fields(part)}]
    if kind in ("audio", "video"):
        writing.lose_media(part)
        return []
    source = {"file_url": part.url} if part.url else {"filename": f"file.{subtype}", "file_data": url_of(part)}
    return [{"type": "input_file", **source, **writing.fields(part)}]
