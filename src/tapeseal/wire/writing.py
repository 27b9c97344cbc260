"""Writing a neutral request in one format, and keeping count of what that format cannot hold."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from tapeseal.types import Block, Message, Request, ToolCall, ToolSpec
from tapeseal.wire.loose import Json, dumps, obj
from tapeseal.wire.parts import Part, disassemble

CHOICES = ("auto", "none", "required")
NO_PARAMETERS: Json = {"type": "object", "properties": {}}
_PORTABLE_ID = re.compile(r"[A-Za-z0-9_-]{1,40}")
_MISTRAL_ID = re.compile(r"[A-Za-z0-9]{9}")
_MISTRAL = re.compile(r"(?:mi[sx]|mini|magi|code|dev|pix)s?tral")
_OPENAI = {"openai_chat", "openai_responses"}
_SHARED_BY_OPENAI = {
    "parallel_tool_calls",
    "store",
    "user",
    "metadata",
    "service_tier",
    "safety_identifier",
    "prompt_cache_key",
    "strict",
}
# These identify or describe what a vendor once sent, and tell no other model anything.
_BOOKKEEPING = {"id", "status", "type", "index", "logprobs", "caller"}


class Written(NamedTuple):
    path: str
    body: Json
    lost: list[str]
    """What the format could not carry, in words."""


class Writing:
    def __init__(self, format_name: str, request: Request) -> None:
        self.format = format_name
        self.request = request
        self.messages = list(_with_usable_ids(format_name, request))
        self._lost: Counter[str] = Counter()

    def lose(self, what: str) -> None:
        self._lost[what] += 1

    def lost(self) -> list[str]:
        return [what if times == 1 else f"{what} ({times} times)" for what, times in self._lost.items()]

    def note(self, holder: Request | Message | Block | ToolCall | ToolSpec, key: str) -> Any:
        return holder.extra.get(self.format, {}).get(key)

    def fields(self, holder: Request | Message | Block | ToolCall | ToolSpec) -> Json:
        """This format's own fields. Those of any other are reported."""
        what = "parameter" if isinstance(holder, Request) else "field"
        fields: Json = {}
        for name, extra in holder.extra.items():
            for key, value in extra.items():
                if key.startswith("$"):
                    continue
                if name == self.format or ({name, self.format} == _OPENAI and key in _SHARED_BY_OPENAI):
                    fields[key] = value
                elif isinstance(holder, Request) or key not in _BOOKKEEPING:
                    inner = f" ({', '.join(value)})" if isinstance(value, dict) and isinstance(holder, Request) else ""
                    self.lose(f"the {name} {what} {key}{inner}")
        return fields

    def parts(self, message: Message) -> Iterator[Part]:
        """Without the reasoning and vendor blocks of other formats, which no other vendor accepts."""
        for name, notes in message.extra.items():
            if name != self.format and isinstance(notes.get("$order"), list):
                for key in {key for slot in notes["$order"] for key in obj(obj(slot).get("with"))} - _BOOKKEEPING:
                    if not key.startswith("$"):
                        self.lose(f"the {name} field {key}")
        for part in disassemble(self.format, message):
            if isinstance(part, Block) and part.kind != "media" and self.format not in part.extra:
                kind = next((extra.get("type") for extra in part.extra.values() if part.kind == "vendor"), None)
                self.lose(
                    " ".join(filter(None, [f"a {kind or part.kind} block", *(f"of {name}" for name in part.extra)]))
                )
            else:
                yield part

    def lose_media(self, block: Block, where: str = "") -> None:
        self.lose(f"{block.media_type or 'media'}{' given by URL' if block.url else ''}{where}")

    def tools(self) -> Iterator[tuple[ToolSpec, Json | None]]:
        """Each function tool, and each of this format's own tools with its definition."""
        for tool in self.request.tools:
            if (raw := self.note(tool, "$raw")) is not None:
                yield tool, raw
            elif any("$raw" in extra for extra in tool.extra.values()):
                self.lose(f"the {next(iter(tool.extra))} tool {tool.name}")
            else:
                yield tool, None

    def arguments_text(self, call: ToolCall) -> str:
        return str(call.arguments) if call.unparsed else dumps(call.arguments)

    def arguments_object(self, call: ToolCall) -> Json:
        if call.unparsed or not isinstance(call.arguments, dict):
            self.lose(f"arguments of {call.name} that are not a JSON object")
            return {}
        return call.arguments

    def schema_notes(self) -> Json:
        """The name and strictness of a response schema, which both OpenAI formats have."""
        return next((obj(extra["$schema"]) for extra in self.request.extra.values() if "$schema" in extra), {})


def _with_usable_ids(format_name: str, request: Request) -> Iterator[Message]:
    """Every call gets an id that the vendor accepts, and every result its call's id and name."""
    wanted = _MISTRAL_ID if _MISTRAL.search(request.model or "") else _PORTABLE_ID
    # Gemini and Ollama link by name. OpenAI takes long ids, and hands some out.
    optional = format_name.startswith(("gemini", "ollama"))
    lenient = format_name in _OPENAI and wanted is _PORTABLE_ID and format_name in request.extra
    waiting: list[tuple[ToolCall, str]] = []
    used: set[str] = set()
    for message in request.messages:
        if message.tool_calls:
            waiting = []
            for call in message.tool_calls:
                usable = optional or (call.id not in used and (wanted.fullmatch(call.id) or (lenient and call.id)))
                waiting.append((call, call.id if usable else f"call{len(used):05d}"))
                used.add(waiting[-1][1])
            message = message.model_copy(
                update={"tool_calls": [call.model_copy(update={"id": new}) for call, new in waiting]}
            )
        elif message.role == "tool" and (found := _call_answered(message, waiting)):
            waiting.remove(found)
            name = message.name or (found[0].name if optional else None)
            message = message.model_copy(update={"tool_call_id": found[1], "name": name})
        yield message


def _call_answered(result: Message, waiting: list[tuple[ToolCall, str]]) -> tuple[ToolCall, str] | None:
    by_id = (pair for pair in waiting if result.tool_call_id and pair[0].id == result.tool_call_id)
    by_name = (
        pair for pair in waiting if not (result.tool_call_id and pair[0].id) and result.name in (None, pair[0].name)
    )
    return next(by_id, None) or next(by_name, None)
