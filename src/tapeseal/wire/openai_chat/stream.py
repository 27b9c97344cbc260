"""Chat chunks, folded into one completion. Only the first choice is read."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from tapeseal.wire.base import Codec, Reader
from tapeseal.wire.loose import Json, dumps, error_in, given, is_json, obj, objs, rest, text

_TEXTS = ("reasoning_content", "reasoning", "refusal")


@dataclass
class _Call:
    index: Any
    id: Any
    name: str = ""
    arguments: list[str] = field(default_factory=list)
    fields: Json = field(default_factory=dict)
    custom: bool = False


class ChatReader(Reader):
    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self._model = ""
        self._finish: Any = None
        self._usage: Json = {}
        self._texts: dict[str, list[str]] = defaultdict(list)
        self._calls: list[_Call] = []
        self._details: list[Json] = []
        self._fields: Json = {}

    def fold(self, data: Json) -> str:
        self.understood |= "choices" in data
        self._model = text(data.get("model")) or self._model
        choices = [choice for choice in objs(data.get("choices")) if not choice.get("index")]
        for holder in (*choices, obj(data.get("x_groq")), data):
            self._usage |= given(**obj(holder.get("usage")))
        return "".join(map(self._choice, choices))

    def _choice(self, choice: Json) -> str:
        self._finish = choice.get("finish_reason") or self._finish
        self.error = self.error or error_in(choice)
        delta = obj(choice.get("delta") if "delta" in choice else choice.get("message"))
        for name in _TEXTS:
            self._texts[name].append(text(delta.get(name)))
        for name, parts in (("function_call", ("name", "arguments")), ("audio", ("transcript", "data"))):
            for key, value in given(**obj(delta.get(name))).items():
                held = self._fields.setdefault(name, {})
                held[key] = text(held.get(key)) + text(value) if key in parts else value
        self._fields |= given(extra_content=delta.get("extra_content"))
        for image in objs(delta.get("images")):
            self._fields.setdefault("images", []).append(image)
        for detail in objs(delta.get("reasoning_details")):
            self._detail(detail)
        for call in objs(delta.get("tool_calls")):
            self._call(call)
        return self._content(delta.get("content"))

    def _content(self, content: Any) -> str:
        if isinstance(content, list):
            for part in objs(content):
                thought = part.get("thinking")
                self._texts["thinking"].append(
                    text(thought) or "".join(text(piece.get("text")) for piece in objs(thought))
                )
            content = "".join(text(part.get("text")) for part in objs(content) if part.get("type") == "text")
        # A vendor that parses its own output sends a digit as a number.
        visible = content if isinstance(content, str) else "" if content is None else dumps(content)
        self._texts["content"].append(visible)
        return visible

    def _detail(self, detail: Json) -> None:
        last = self._details[-1] if self._details else {}
        key = next((key for key in ("text", "summary") if detail.get("type") == f"reasoning.{key}"), None)
        if key and all(last.get(same) == detail.get(same) for same in ("type", "index")):
            last |= {name: value for name, value in detail.items() if value} | {
                key: text(last.get(key)) + text(detail.get(key))
            }
        else:
            self._details.append(dict(detail))

    def _call(self, delta: Json) -> None:
        function = obj(delta.get("function") or delta.get("custom"))
        name, fragment = text(function.get("name")), function.get("arguments", function.get("input"))
        fragment = fragment if isinstance(fragment, str) else "" if fragment is None else dumps(fragment)
        call = self._continued(delta.get("index"), delta.get("id"), name, fragment)
        if call is None:
            call = _Call(delta.get("index"), delta.get("id"), custom=bool(delta.get("custom")))
            self._calls.append(call)
        elif name and fragment == "".join(call.arguments) and is_json(fragment):
            return  # The whole call, sent once more.
        elif call.arguments == ["{}"] and fragment.startswith("{"):
            call.arguments.clear()  # The first was only a placeholder.
        call.id = call.id or delta.get("id")
        call.name += "" if name == call.name else name
        call.arguments += [fragment] if fragment else []
        call.fields |= rest(delta, "index", "id", "type", "function", "custom")

    def _continued(self, index: Any, call_id: Any, name: str, fragment: str) -> _Call | None:
        """The call that a delta adds to. Indexes may be missing or all 0, and ids missing or repeated."""
        here = [call for call in self._calls if index is None or call.index in (index, None)]
        same_id = [call for call in here if call_id and call.id == call_id]
        if not here:
            # An unused index with nothing but arguments: the server numbers fragments, not calls.
            return self._calls[-1] if self._calls and not name and not call_id else None
        call = (same_id or here)[-1]
        if not name:
            return call
        if call_id and call.id and call_id != call.id:
            return None
        so_far = "".join(call.arguments)
        if not is_json(so_far):
            return call
        repeated = bool(same_id) and name == call.name and (fragment in ("", so_far) or so_far == "{}")
        return call if repeated or (name == call.name and not fragment and index is not None) else None

    def body(self) -> Json:
        message: Json = {name: "".join(pieces) for name, pieces in self._texts.items()} | self._fields
        if thought := message.pop("thinking", ""):
            message["content"] = [
                {"type": "thinking", "thinking": thought},
                {"type": "text", "text": message["content"]},
            ]
        message["reasoning_details"] = self._details
        message["tool_calls"] = [
            {"id": call.id, **call.fields}
            | (
                {"custom": {"name": call.name, "input": "".join(call.arguments)}}
                if call.custom
                else {"function": {"name": call.name, "arguments": "".join(call.arguments)}}
            )
            for call in self._calls
        ]
        return {
            "model": self._model,
            "usage": self._usage,
            "choices": [{"message": message, "finish_reason": self._finish}],
        }
