"""Chat messages, read and written."""

from typing import Any

from tapeseal.types import Block, Message, ToolCall
from tapeseal.wire.loose import Json, dumps, given, media, obj, objs, own, rest, text, tool_call, url_of
from tapeseal.wire.parts import Part, Text, assemble, role_of, vendor_block
from tapeseal.wire.writing import Writing

NAME = "openai_chat"
_REASONING = ("reasoning_content", "reasoning")
# Vendors want these back. The rest of an answer's fields describe it, and are refused in a request.
_ECHOED = ("reasoning_details", "function_call", "extra_content")
_READ = ("role", "content", "tool_calls", "tool_call_id", "name", "refusal", "annotations", *_REASONING)


def read_message(message: Json, *, answer: bool = False) -> Message:
    parts: list[Part] = []
    if field := next((field for field in _REASONING if text(message.get(field))), None):
        parts.append(Block(kind="reasoning", text=message[field], extra={NAME: {"$field": field}}))
    if text(message.get("refusal")):
        parts.append(Block(kind="refusal", text=message["refusal"], extra={NAME: {"$field": "refusal"}}))
    if answer and (audio := obj(message.get("audio"))):
        note = {NAME: {"$audio": audio.get("id")}}
        parts.append(
            Block(
                kind="media",
                media_type="audio/*",
                text=text(audio.get("transcript")) or None,
                data=text(audio.get("data")) or None,
                extra=note,
            )
        )
    parts += [_read_part(image) for image in objs(message.get("images")) if answer]
    parts += _read_content(message.get("content"))
    parts += [_read_call(call) for call in objs(message.get("tool_calls"))]
    notes = given(**{field: message.get(field) for field in _ECHOED}) if answer else rest(message, *_READ)
    if message.get("role") in ("developer", "function"):
        notes["$role"] = message["role"]
    named = {} if answer else {"name": text(message.get("name")) or None}
    call_id = None if answer or message.get("tool_call_id") is None else str(message["tool_call_id"])
    return assemble(NAME, role_of(message.get("role")), parts, notes, tool_call_id=call_id, **named)


def _read_content(content: Any) -> list[Part]:
    if isinstance(content, list):
        return [Text(part, {}) if isinstance(part, str) else _read_part(obj(part)) for part in content]
    # Some vendors hand structured output back already parsed.
    return [Text(content if isinstance(content, str) else "" if content is None else dumps(content), {})]


def _read_part(part: Json) -> Part:
    kind = part.get("type")
    inner = obj(part.get(kind)) if isinstance(kind, str) else {}
    if kind == "text":
        return Text(text(part.get("text")), rest(part, "type", "text"))
    if kind == "image_url":
        return media(inner.get("url", part.get(kind)), own(NAME, rest(inner, "url")), "image/*")
    if kind == "input_audio" and text(inner.get("data")):
        return Block(kind="media", media_type=f"audio/{inner.get('format')}", data=inner["data"])
    if kind == "file" and text(inner.get("file_data")).startswith("data:"):
        return media(inner["file_data"], own(NAME, rest(inner, "file_data")))
    if kind == "thinking":
        thought = text(part.get(kind)) or "".join(text(piece.get("text")) for piece in objs(part.get(kind)))
        return Block(kind="reasoning", text=thought, extra={NAME: {"$field": "content"}})
    return vendor_block(NAME, part)


def _read_call(call: Json) -> ToolCall:
    extra = rest(call, "id", "type", "function", "custom", "index")
    if custom := obj(call.get("custom")):
        # Free text by design, so it is the arguments as it stands.
        return ToolCall(
            id=text(call.get("id")),
            name=text(custom.get("name")),
            arguments=text(custom.get("input")),
            extra={NAME: {"$custom": True, **extra}},
        )
    function = obj(call.get("function"))
    return tool_call(call.get("id"), function.get("name"), function.get("arguments"), own(NAME, extra))


def write_messages(writing: Writing) -> list[Json]:
    return [_write_message(writing, message) for message in writing.messages]


def _write_message(writing: Writing, message: Message) -> Json:
    role = writing.note(message, "$role") or message.role
    written: Json = {"role": role}
    content: list[Json] = []
    for part in writing.parts(message):
        if isinstance(part, Text):
            content.append({"type": "text", "text": part.text, **part.fields})
        elif isinstance(part, ToolCall):
            written.setdefault("tool_calls", []).append(_write_call(writing, part))
        elif (field := writing.note(part, "$field")) == "content":
            content.append({"type": "thinking", "thinking": [{"type": "text", "text": part.text}]})
        elif field:
            written[field] = part.text
        elif "$audio" in part.extra.get(NAME, {}):
            written["audio"] = {"id": writing.note(part, "$audio")}
        elif part.kind != "media":
            content.append(writing.fields(part))
        elif role != "user":
            writing.lose_media(part, f" in a message of the {role}")
        else:
            content += _write_media(writing, part)
    plain = all(part.keys() == {"type", "text"} for part in content) and (len(content) < 2 or role != "user")
    written["content"] = "".join(part["text"] for part in content) if plain else content
    if not content and ("tool_calls" in written or writing.note(message, "function_call")):
        written["content"] = None
    if message.is_error:
        writing.lose("the mark on a tool result that it is an error")
    # Results have no name here, and some vendors refuse one.
    named = given(name=None if role == "tool" else message.name, tool_call_id=message.tool_call_id)
    return written | named | writing.fields(message)


def _write_call(writing: Writing, call: ToolCall) -> Json:
    if writing.note(call, "$custom"):
        return {"id": call.id, "type": "custom", "custom": {"name": call.name, "input": call.arguments}}
    function = {"name": call.name, "arguments": writing.arguments_text(call)}
    return {"id": call.id, "type": "function", "function": function, **writing.fields(call)}


def _write_media(writing: Writing, block: Block) -> list[Json]:
    kind, _, subtype = (block.media_type or "").partition("/")
    if kind == "image":
        return [{"type": "image_url", "image_url": {"url": url_of(block), **writing.fields(block)}}]
    if kind == "audio" and block.data:
        return [{"type": "input_audio", "input_audio": {"data": block.data, "format": subtype.replace("mpeg", "mp3")}}]
    if block.data and kind != "video":
        return [
            {
                "type": "file",
                "file": {"filename": f"file.{subtype}", "file_data": url_of(block), **writing.fields(block)},
            }
        ]
    writing.lose_media(block)
    return []
