"""A message as vendors see it: a sequence of texts, blocks and calls.

The usual sequence is blocks, one text, calls. Any other is noted under `$order` in the message's `extra`.
In `extra`, a key that starts with `$` is such a note of ours, and any other is the vendor's own field.
"""

from typing import Any, Literal, NamedTuple

from tapeseal.types import Block, Message, ToolCall
from tapeseal.wire.loose import Json, obj, own, whole

Role = Literal["system", "user", "assistant", "tool"]
ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "assistant": "assistant",
    "model": "assistant",
    "tool": "tool",
    "function": "tool",
}


class Text(NamedTuple):
    text: str
    fields: Json
    """What one format holds beside it, such as citations."""


Part = Text | Block | ToolCall


def role_of(word: Any) -> Role:
    return ROLES.get(str(word).lower(), "user")


def vendor_block(format_name: str, raw: Json) -> Block:
    return Block(kind="vendor", extra={format_name: raw})


def assemble(format_name: str, role: Role, parts: list[Part], notes: Json | None = None, **fields: Any) -> Message:
    parts = [part for part in parts if not isinstance(part, Text) or part.text or part.fields]
    pieces = [part for part in parts if isinstance(part, Text)]
    blocks = [part for part in parts if isinstance(part, Block)]
    calls = [part for part in parts if isinstance(part, ToolCall)]
    notes = dict(notes or {})
    if len(pieces) > 1 or any(piece.fields for piece in pieces) or parts != [*blocks, *pieces, *calls]:
        notes["$order"] = [_slot(part, is_last_text=bool(pieces) and part is pieces[-1]) for part in parts]
    content = "".join(piece.text for piece in pieces)
    return Message(role=role, content=content, blocks=blocks, tool_calls=calls, extra=own(format_name, notes), **fields)


def _slot(part: Part, *, is_last_text: bool) -> str | Json:
    if not isinstance(part, Text):
        return "block" if isinstance(part, Block) else "call"
    # The last text takes the remainder, so that nothing is lost if `content` is changed.
    return ({} if is_last_text else {"length": len(part.text)}) | (
        {"with": part.fields} if part.fields else {}
    ) or "text"


def disassemble(format_name: str, message: Message) -> list[Part]:
    blocks, calls, content = list(message.blocks), list(message.tool_calls), message.content
    source = next((name for name, notes in message.extra.items() if isinstance(notes.get("$order"), list)), None)
    parts: list[Part] = []
    for slot in message.extra[source]["$order"] if source else ():
        if slot in ("block", "call"):
            waiting = blocks if slot == "block" else calls
            parts += [waiting.pop(0)] if waiting else []
            continue
        length = whole(obj(slot).get("length"))
        piece, content = (content, "") if length is None else (content[:length], content[length:])
        fields = obj(obj(slot).get("with")) if source == format_name else {}
        parts += [Text(piece, fields)] if piece or fields else []
    return [*parts, *blocks, *([Text(content, {})] if content else []), *calls]
