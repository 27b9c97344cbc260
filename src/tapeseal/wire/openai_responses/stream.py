"""Response events, folded into one response."""

from collections import defaultdict
from typing import Any

from tapeseal.wire.base import Codec, Reader
from tapeseal.wire.loose import Json, obj, objs, text

_TERMINAL = ("response.completed", "response.incomplete", "response.failed", "response.cancelled", "response.done")
_DELTAS = {
    "response.output_text.delta": "message",
    "response.function_call_arguments.delta": "function_call",
    "response.custom_tool_call_input.delta": "custom_tool_call",
    "response.reasoning_summary_text.delta": "reasoning",
    "response.reasoning_text.delta": "reasoning",
}


class ResponsesReader(Reader):
    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self._response: Json = {}
        self._items: dict[Any, Json] = {}
        self._deltas: dict[Any, list[str]] = defaultdict(list)
        self._done: set[Any] = set()

    def fold(self, data: Json) -> str:
        kind, item = text(data.get("type")), obj(data.get("item"))
        self.understood |= kind.startswith("response.")
        self.finished |= kind in _TERMINAL
        self._response |= obj(data.get("response"))
        # Ids come first, since some servers give every item the index 0, or none.
        place = str(item.get("id") or data.get("item_id") or data.get("output_index"))
        if kind == "response.output_item.done":
            self._done.add(place)
        if item:
            self._items[place] = item
        elif kind in _DELTAS:
            self._items.setdefault(place, {"type": _DELTAS[kind]})
            self._deltas[place].append(text(data.get("delta")))
            return text(data.get("delta")) if _DELTAS[kind] == "message" else ""
        return ""

    def body(self) -> Json:
        final = objs(self._response.get("output")) if self.finished else []
        # Only an item's own last event has its encrypted reasoning.
        done = {place: self._items[place] for place in self._done if place in self._items}
        output = [item | _encrypted(done.get(str(item.get("id")), {})) for item in final]
        output = output or [item if place in done else self._so_far(place, item) for place, item in self._items.items()]
        return self._response | {
            "output": output,
            "status": self._response.get("status", "completed") if self.finished else None,
        }

    def _so_far(self, place: Any, item: Json) -> Json:
        joined = "".join(self._deltas[place])
        filled = {
            "message": {"content": joined},
            "function_call": {"arguments": joined},
            "custom_tool_call": {"input": joined},
            "reasoning": {"summary": [{"text": joined}]},
        }
        return item | obj(filled.get(text(item.get("type")))) if joined else item


def _encrypted(item: Json) -> Json:
    return {"encrypted_content": item["encrypted_content"]} if item.get("encrypted_content") else {}
