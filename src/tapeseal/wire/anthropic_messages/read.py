"""Messages requests and content blocks, into the neutral types."""

from collections.abc import Iterator
from typing import Any

from tapeseal.types import Block, Message, Request, ToolSpec
from tapeseal.wire import fields, media
from tapeseal.wire.calls import read_call
from tapeseal.wire.pieces import Piece, Role, Text, around_results, assemble, leftover, vendor_block
from tapeseal.wire.values import Json, Unreadable, obj, objects, string, take

NAME = "anthropic_messages"
SAMPLING = fields.Sampling("max_tokens", stop="stop_sequences")

_ROLES: dict[str, Role] = {"user": "user", "assistant": "assistant", "system": "system"}
_CHOICES = {"auto": "auto", "none": "none", "any": "required"}


def read_request(body: Json, url: str) -> Request:
    turns = [message for wire in fields.take_messages(body) for message in _messages(wire)]
    system = [assemble(NAME, "system", [read_block(block)]) for block in _blocks(body.pop("system", None))]
    # Vertex and Bedrock want in the body what Anthropic wants in a header and refuses in the body.
    body["_anthropic_version"] = body.pop("anthropic_version", None)
    return Request(
        messages=system + turns,
        model=fields.take_model(body, url),
        tool_choice=_choice(body) if body.get("tools") else None,
        tools=fields.take_tools(body, _tool),
        response_schema=_schema(body),
        **SAMPLING.read(body),
        extra=leftover(NAME, body),
    )


def _tool(tool: Json) -> ToolSpec | None:
    return fields.read_tool(NAME, tool, schema="input_schema") if tool.get("type") in (None, "custom") else None


def _choice(body: Json) -> str | None:
    kind = string(obj(body.get("tool_choice")).get("type"))
    choice = _CHOICES.get(kind)
    if kind == "tool":
        choice = take(body, "tool_choice.name", fields.is_tool_name)
    if choice:
        take(body, "tool_choice.type", str)
    return choice


def _schema(body: Json) -> Json | None:
    for path in ("output_config.format", "output_format"):
        schema: Json | None = take(body, f"{path}.schema", lambda value: bool(obj(value)))
        if schema:
            take(body, f"{path}.type", str)
            body["_output_format"] = path == "output_format" or None
            return schema
    return None


def _messages(wire: Json) -> Iterator[Message]:
    role = _ROLES.get(string(wire.pop("role", None)))
    if role is None:
        raise Unreadable("A message has no known role.")
    blocks = _blocks(wire.pop("content", None))
    pieces = [_result(block) if block.get("type") == "tool_result" else read_block(block) for block in blocks]
    return around_results(NAME, role, pieces, wire | {"_inline": role == "system" or None})


def _blocks(content: Any) -> list[Json]:
    return [{"type": "text", "text": content}] if content and isinstance(content, str) else objects(content)


def _result(block: Json) -> Message:
    del block["type"]
    content = take(block, "content", str) or take(block, "content", list)
    call_id, is_error = take(block, "tool_use_id", str), bool(take(block, "is_error", bool))
    return assemble(NAME, "tool", map(read_block, _blocks(content)), block, tool_call_id=call_id, is_error=is_error)


def read_block(block: Json) -> Piece:
    """Consumes `block`."""
    kind, bare = block.get("type"), {"type": None}
    if kind == "text":
        return Text(take(block, "text", str) or "", leftover(NAME, block | bare))
    if kind == "tool_use":
        call = [block.pop(key, None) for key in ("id", "name", "input")]
        take(block, "caller", lambda caller: caller == {"type": "direct"})
        return read_call(call[0], call[1], call[2], leftover(NAME, block | bare))
    if kind == "thinking":
        text = take(block, "thinking", str)
        signed = block | bare | {"signature": block.get("signature") or ""}
        return Block(kind="reasoning", text=text or None, extra=leftover(NAME, signed))
    if kind == "redacted_thinking":
        return Block(kind="reasoning", extra=leftover(NAME, block))
    return (_media(block) if kind in ("image", "document") else None) or vendor_block(NAME, block)


def _media(block: Json) -> Block | None:
    source, image = obj(block.get("source")), block["type"] == "image"
    extra = leftover(NAME, block | {"type": None, "source": None})
    if source.get("type") == "url" and (url := string(source.get("url"))):
        return Block(kind="media", media_type=media.ANY_IMAGE if image else media.PDF, url=url, extra=extra)
    media_type = string(source.get("media_type"))
    if source.get("type") == "base64" and media_type.startswith("image/" if image else media.PDF):
        return Block(kind="media", media_type=media_type, data=string(source.get("data")), extra=extra)
    return None
