"""Ollama's /api/chat."""

from tapeseal.types import Message, Request
from tapeseal.wire import fields
from tapeseal.wire.base import Codec
from tapeseal.wire.calls import linked
from tapeseal.wire.draft import Draft
from tapeseal.wire.ollama.shared import OllamaReader, read_settings, take_pieces, with_settings, write_pieces
from tapeseal.wire.pieces import Role, assemble, leftover
from tapeseal.wire.values import Json, Unreadable, filled, string, take

NAME = "ollama_chat"

_ROLES: dict[str, Role] = {"system": "system", "assistant": "assistant", "tool": "tool"}


class _ChatReader(OllamaReader):
    format = NAME


def _read_request(body: Json, url: str) -> Request:
    # Many web applications have an /api/chat of their own.
    if not string(body.get("model")):
        raise Unreadable("The body names no model.")
    return Request(
        messages=[_read_message(message) for message in fields.take_messages(body)],
        tools=fields.take_tools(body, lambda tool: fields.read_tool(NAME, tool, under="function.")),
        **read_settings(body, url),
        extra=leftover(NAME, body),
    )


def _read_message(message: Json) -> Message:
    if not string(message.get("role")):
        raise Unreadable("A message has no role.")
    role = _ROLES.get(message["role"], "user")
    take(message, "role", lambda spelled: spelled == role)
    pieces = list(take_pieces(NAME, message, "content"))
    name, call_id = take(message, "tool_name", str), take(message, "tool_call_id", str)
    return assemble(NAME, role, pieces, message, name=name, tool_call_id=call_id)


def _write_request(request: Request, draft: Draft, stream: bool) -> tuple[str, Json]:
    rest = draft.rest(request)
    if request.tool_choice not in (None, "auto"):
        draft.lose(f"The tool choice {request.tool_choice!r}")
    messages = [_write_message(message, draft) for message in linked(request)]
    body = {"messages": messages, **filled({"tools": fields.write_nested_tools(request, draft, rest)})}
    return "/api/chat", with_settings(body, request, rest, draft, stream)


def _write_message(message: Message, draft: Draft) -> Json:
    draft.unsupported(message)
    answers = {"tool_name": message.name, "tool_call_id": message.tool_call_id} if message.role == "tool" else {}
    return draft.dress(message, {"role": message.role, **write_pieces(message, draft), **filled(answers)})


CODEC = Codec(_ChatReader, _read_request, _write_request)
