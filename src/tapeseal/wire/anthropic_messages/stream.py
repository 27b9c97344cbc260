"""Message events, folded into one message."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from tapeseal.wire.base import Codec, Reader
from tapeseal.wire.loose import Json, given, loads, obj, objs, text

_PIECES = ("text", "thinking", "signature", "partial_json", "content", "encrypted_content")


class MessagesReader(Reader):
    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self._message: Json = {}
        self._usage: Json = {}
        self._blocks: list[tuple[Json, dict[str, list[str]]]] = []
        self._places: dict[Any, int] = {}

    def fold(self, data: Json) -> str:
        kind = text(data.get("type"))
        self.understood |= kind.startswith(("message_", "content_block_"))
        self.finished |= kind == "message_stop"
        if kind == "message_start":
            self._message = obj(data.get("message"))
            self._usage = given(**obj(self._message.get("usage")))
            return "".join(self._start(index, block) for index, block in enumerate(objs(self._message.get("content"))))
        if kind == "message_delta":
            self._message |= given(**obj(data.get("delta")))
            # Counts are running totals. Gateways fill those that they do not repeat with 0.
            self._usage |= {
                key: count for key, count in given(**obj(data.get("usage"))).items() if count or key not in self._usage
            }
        elif kind == "content_block_start":
            return self._start(data.get("index"), obj(data.get("content_block")))
        elif kind == "content_block_delta":
            return self._delta(data.get("index"), obj(data.get("delta")))
        return ""

    def _start(self, index: Any, block: Json) -> str:
        self._places[str(index)] = len(self._blocks)
        self._blocks.append((dict(block), defaultdict(list)))
        return text(block.get("text"))

    def _delta(self, index: Any, delta: Json) -> str:
        if str(index) not in self._places:
            self._start(index, {"type": "text" if "text" in delta else "thinking"})
        block, pieces = self._blocks[self._places[str(index)]]
        for name in _PIECES:
            if isinstance(delta.get(name), str):
                pieces[name].append(delta[name])
        if "citation" in delta:
            block["citations"] = [*objs(block.get("citations")), delta["citation"]]
        return text(delta.get("text"))

    def body(self) -> Json:
        content = []
        for start, pieces in self._blocks:
            block = start | {name: text(start.get(name)) + "".join(parts) for name, parts in pieces.items()}
            if arguments := block.pop("partial_json", ""):
                block["input"] = arguments
                if block.get("type") != "tool_use":
                    with suppress(ValueError):
                        block["input"] = loads(arguments)
            content.append(block)
        return self._message | {"content": content, "usage": self._usage}
