"""Gemini's chunks, folded into one response. Only the first candidate is read."""

import re
from typing import Any

from tapeseal.wire.base import Codec, Reader
from tapeseal.wire.loose import Json, given, obj, objs, text

_STEP = re.compile(r"\.([^.\[]+)|\[(\d+)\]|\['([^']*)'\]")


class GeminiReader(Reader):
    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self._fields: Json = {}
        self._usage: Json = {}
        self._finish: Any = None
        self._parts: list[Json] = []

    def fold(self, data: Json) -> str:
        self.understood |= self._codec.is_response(data)
        self._fields |= given(modelVersion=data.get("modelVersion"), promptFeedback=data.get("promptFeedback"))
        self._usage |= obj(data.get("usageMetadata"))
        visible = ""
        for candidate in objs(data.get("candidates")):
            if not candidate.get("index"):
                self._finish = candidate.get("finishReason") or self._finish
                visible += "".join(map(self._add, objs(obj(candidate.get("content")).get("parts"))))
        self.finished |= bool(self._finish or obj(data.get("promptFeedback")).get("blockReason"))
        return visible

    def _add(self, part: Json) -> str:
        last, call = self._parts[-1] if self._parts else {}, part.get("functionCall")
        if isinstance(part.get("text"), str):
            continues = "text" in last and bool(last.get("thought")) == bool(part.get("thought"))
            if continues and "thoughtSignature" not in last:
                last["text"].append(part["text"])
                last |= {key: value for key, value in part.items() if key != "text"}
            else:
                self._parts.append({**part, "text": [part["text"]]})
            return "" if part.get("thought") else text(part["text"])
        if not isinstance(call, dict) or call.get("name") or "functionCall" not in last:
            last = {key: value for key, value in part.items() if key != "text"}
            self._parts.append(last)
        for piece in objs(obj(call).get("partialArgs")):
            _put(last["functionCall"].setdefault("args", {}), piece)
        return ""

    def body(self) -> Json:
        parts = [{**part, "text": "".join(part["text"])} if "text" in part else part for part in self._parts]
        candidate = {"content": {"parts": parts}, "finishReason": self._finish}
        return self._fields | {"candidates": [candidate], "usageMetadata": self._usage}


def _put(arguments: Json, piece: Json) -> None:
    """Vertex can stream arguments as values at JSON paths. Pieces of one string add up."""
    steps = [
        int(index) if index else key or quoted for key, index, quoted in _STEP.findall(text(piece.get("jsonPath")))
    ]
    value = next((piece[key] for key in ("stringValue", "numberValue", "boolValue") if key in piece), None)
    holder: Any = arguments
    for step, following in zip(steps, [*steps[1:], None], strict=False):
        if isinstance(holder, list) and step == len(holder):
            holder.append(None)
        held = holder[step] if isinstance(holder, list) else holder.get(step)
        if following is None:
            holder[step] = held + value if isinstance(held, str) and isinstance(value, str) else value
        else:
            holder[step] = held if held is not None else [] if isinstance(following, int) else {}
            holder = holder[step]
