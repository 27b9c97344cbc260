"""Ollama's /api/generate: one prompt, with no history and no tools."""

from tapeseal.types import Message, Request
from tapeseal.wire.base import Codec
from tapeseal.wire.draft import Draft
from tapeseal.wire.ollama.shared import OllamaReader, read_settings, take_pieces, with_settings, write_pieces
from tapeseal.wire.pieces import assemble, leftover
from tapeseal.wire.values import Json, Unreadable, filled, string, take

NAME = "ollama_generate"


class _GenerateReader(OllamaReader):
    format = NAME


def _read_request(body: Json, url: str) -> Request:
    if not string(body.get("model")) or not isinstance(body.get("prompt"), str):
        raise Unreadable("The body has no model and prompt.")
    messages = [assemble(NAME, "user", take_pieces(NAME, body, "prompt"))]
    if system := take(body, "system", str):
        messages.insert(0, Message(role="system", content=system))
    return Request(messages=messages, **read_settings(body, url), extra=leftover(NAME, body))


def _write_request(request: Request, draft: Draft, stream: bool) -> tuple[str, Json]:
    for tool in request.tools:
        draft.lose(f"The tool {tool.name}")
    if request.tool_choice not in (None, "auto", "none"):
        draft.lose(f"The tool choice {request.tool_choice!r}")
    system, turns, images = [], [], []
    for message in request.messages:
        draft.unsupported(message)
        draft.rest(message)
        written = write_pieces(message, draft)
        for key, what in (("tool_calls", "A tool call in the history"), ("thinking", "Earlier reasoning")):
            if key in written:
                draft.lose(what)
        images += written.get("images", [])
        if message.role == "system":
            system.append(written["content"])
        else:
            turns.append((message.role, written["content"]))
    if [role for role, _ in turns] == ["user"]:
        prompt = turns[0][1]
    else:
        draft.note(f"The conversation was flattened into one prompt: {NAME} has no history.")
        prompt = "\n\n".join(f"{role}: {text}" for role, text in turns if text)
    body = {"prompt": prompt, **filled({"system": "\n\n".join(system), "images": images})}
    return "/api/generate", with_settings(body, request, draft.rest(request), draft, stream)


CODEC = Codec(_GenerateReader, _read_request, _write_request)
