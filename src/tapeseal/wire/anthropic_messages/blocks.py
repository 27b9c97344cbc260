"""Content blocks, read and written."""

from itertools import groupby, takewhile
from typing import Any

from tapeseal.types import Block, Message, ToolCall
from tapeseal.wire.loose import Json, given, obj, objs, own, rest, text, tool_call
from tapeseal.wire.parts import Part, Text, assemble, role_of, vendor_block
from tapeseal.wire.writing import Writing

NAME = "anthropic_messages"


def read_blocks(content: Any) -> list[Part]:
    return [Text(content, {})] if isinstance(content, str) else [_read_block(block) for block in objs(content)]


def _read_block(block: Json) -> Part:
    kind, source = block.get("type"), obj(block.get("source"))
    if kind == "text":
        return Text(text(block.get("text")), rest(block, "type", "text"))
    if kind == "tool_use":
        usual = ("caller",) if block.get("caller") == {"type": "direct"} else ()
        extra = own(NAME, rest(block, "type", "id", "name", "input", *usual))
        return tool_call(block.get("id"), block.get("name"), block.get("input"), extra)
    if kind in ("thinking", "redacted_thinking"):
        return Block(kind="reasoning", text=text(block.get("thinking")) or None, extra={NAME: rest(block, "thinking")})
    if kind in ("image", "document") and source.get("type") in ("base64", "url"):
        return Block(
            kind="media",
            media_type=text(source.get("media_type")) or ("image/*" if kind == "image" else "application/pdf"),
            data=text(source.get("data")) or None,
            url=text(source.get("url")) or None,
            extra=own(NAME, rest(block, "type", "source")),
        )
    return vendor_block(NAME, {key: value for key, value in block.items() if value is not None})


def read_messages(system: Any, messages: list[Json]) -> list[Message]:
    read = [assemble(NAME, "system", [part]) for part in read_blocks(system)]
    for message in messages:
        role, content = role_of(message.get("role")), message.get("content")
        if not objs(content):
            read.append(assemble(NAME, role, read_blocks(content)))
        for are_results, run in groupby(objs(content), key=lambda block: block.get("type") == "tool_result"):
            read += map(_read_result, run) if are_results else [assemble(NAME, role, read_blocks(list(run)))]
    return read


def _read_result(block: Json) -> Message:
    notes = rest(block, "type", "tool_use_id", "content", "is_error")
    parts = read_blocks(block.get("content"))
    return assemble(
        NAME, "tool", parts, notes, tool_call_id=text(block.get("tool_use_id")), is_error=block.get("is_error") is True
    )


def write_messages(writing: Writing) -> tuple[Any, list[Json]]:
    """The system prompt and the messages. Results, and what the user says after them, share one message."""
    leading = list(takewhile(lambda message: message.role == "system", writing.messages))
    system = [block for message in leading for block in _write_blocks(writing, message)]
    written: list[Json] = []
    after_result = False
    for message in writing.messages[len(leading) :]:
        blocks, fields = _write_blocks(writing, message), writing.fields(message)
        if message.role == "tool":
            details = given(content=_shortest(blocks), is_error=message.is_error or None)
            blocks = [{"type": "tool_result", "tool_use_id": message.tool_call_id, **details, **fields}]
        if after_result and message.role in ("tool", "user"):
            written[-1]["content"] += blocks
        elif blocks:
            written.append({"role": "user" if message.role == "tool" else message.role, "content": blocks})
        else:
            writing.lose(f"an empty message of the {message.role}")
        after_result = message.role == "tool"
    return _shortest(system), [{**message, "content": _shortest(message["content"])} for message in written]


def _shortest(blocks: list[Json]) -> Any:
    return blocks[0]["text"] if len(blocks) == 1 and blocks[0].keys() == {"type", "text"} else blocks


def _write_blocks(writing: Writing, message: Message) -> list[Json]:
    blocks: list[Json] = []
    for part in writing.parts(message):
        if isinstance(part, Text):
            blocks.append({"type": "text", "text": part.text, **part.fields})
        elif isinstance(part, ToolCall):
            blocks.append(
                {
                    "type": "tool_use",
                    "id": part.id,
                    "name": part.name,
                    "input": writing.arguments_object(part),
                    **writing.fields(part),
                }
            )
        elif part.kind != "media":
            fields = writing.fields(part)
            blocks.append({**fields, "thinking": part.text or ""} if fields.get("type") == "thinking" else fields)
        elif message.role != "assistant" and (part.media_type or "").startswith(("image/", "application/pdf")):
            source = (
                {"type": "url", "url": part.url}
                if part.url
                else {"type": "base64", "media_type": part.media_type, "data": part.data}
            )
            blocks.append(
                {
                    "type": "document" if part.media_type == "application/pdf" else "image",
                    "source": source,
                    **writing.fields(part),
                }
            )
        else:
            writing.lose_media(part, f" in a message of the {message.role}")
    return blocks
