"""Linear storage: a stored request refers back to whatever an earlier entry already holds.

{"$items": 3, "from": 0, "to": 6}   in a list: those items of the same list in entry 3's request
{"$same": 3}                        the object at the same place in entry 3's request
{"$text": 3, "at": "/response/…"}   the string written out at that JSON pointer in entry 3
{"$literal": {...}}                 an object of the user's that happens to use one of these keys
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

from tapeseal.cassette.canonical import dumps
from tapeseal.cassette.values import Json, Path

MAX_REQUEST_BYTES = 256 * 2**20
_MAX_ITEMS = 50_000_000
_ITEM_BYTES = 16
_RESERVED = frozenset({"$items", "$same", "$text", "$literal"})
# Below these sizes a reference is no shorter than the value, and harder to read.
_MIN_SHARED = 120
_MIN_TEXT = 200


class Packer:
    """Packs the requests of a cassette, in order."""

    def __init__(self) -> None:
        self._index = -1
        self._objects: dict[tuple[Path, bytes], int] = {}
        self._texts: dict[str, Json] = {}
        self._numbers: dict[bytes, int] = {}
        self._by_identity: dict[int, tuple[int, Any]] = {}
        self._sizes: list[int] = []
        self._lists: dict[tuple[Path, int], list[int]] = {}
        self._latest: dict[Path, dict[int, tuple[int, int]]] = {}

    def pack(self, request: Json | None, response: Json) -> Json | None:
        """The stored form of the next entry's request. Later requests may quote `response`."""
        self._index += 1
        packed = None if request is None else self._field(request, ())
        message = response.get("message")
        if isinstance(message, dict):
            self._inner(message.get("content"), ("response", "message", "content"))
        if isinstance(response.get("result"), str):
            self._inner(response["result"], ("response", "result"))
        return packed

    def _field(self, value: Any, path: Path) -> Any:
        if isinstance(value, list):
            return self._list(value, path)
        if not isinstance(value, dict) or not _RESERVED.isdisjoint(value):
            return self._inner(value, ("request", *path))
        if path not in ((), ("body",)) and len(text := dumps(value)) >= _MIN_SHARED:
            first = self._objects.setdefault((path, sha256(text).digest()), self._index)
            if first != self._index:
                return {"$same": first}
        return {key: self._field(item, (*path, key)) for key, item in value.items()}

    def _list(self, items: list[Any], path: Path) -> list[Any]:
        numbers = [self._number(item) for item in items]
        latest = self._latest.setdefault(path, {})
        packed: list[Any] = []
        at = 0
        while at < len(items):
            length = 0
            if numbers[at] in latest:
                entry, start = latest[numbers[at]]
                earlier = self._lists[path, entry]
                most = min(len(items) - at, len(earlier) - start)
                while length < most and earlier[start + length] == numbers[at + length]:
                    length += 1
                if sum(map(self._sizes.__getitem__, numbers[at : at + length])) >= _MIN_SHARED:
                    packed.append({"$items": entry, "from": start, "to": start + length})
                    at += length
                    continue
            packed.append(self._inner(items[at], ("request", *path, len(packed))))
            at += 1
        self._lists[path, self._index] = numbers
        # Backwards, so that a repeated item points at its first place, where the longest run starts.
        latest.update((numbers[at], (self._index, at)) for at in reversed(range(len(items))))
        return packed

    def _number(self, item: Any) -> int:
        known = self._by_identity.get(id(item))
        if known is None:
            text = dumps(item)
            number = self._numbers.setdefault(text, len(self._sizes))
            if number == len(self._sizes):
                self._sizes.append(len(text))
            # The item is kept so that its id cannot pass to another.
            known = self._by_identity[id(item)] = (number, item)
        return known[0]

    def _inner(self, value: Any, at: Path) -> Any:
        if isinstance(value, str):
            if len(value) < _MIN_TEXT:
                return value
            if value in self._texts:
                return dict(self._texts[value])
            pointer = "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in at)
            self._texts[value] = {"$text": self._index, "at": pointer}
        elif isinstance(value, list):
            return [self._inner(item, (*at, index)) for index, item in enumerate(value)]
        elif isinstance(value, dict):
            if not _RESERVED.isdisjoint(value):
                return {"$literal": value}
            return {key: self._inner(item, (*at, key)) for key, item in value.items()}
        return value


def unpack(entries: Sequence[Json]) -> list[Json | None]:
    """Every entry's whole request. They share structure, so they must not be changed. Raises ValueError."""
    unpacker = _Unpacker()
    requests = []
    for position, entry in enumerate(entries):
        try:
            requests.append(unpacker.add(entry))
        except (LookupError, TypeError, AttributeError):
            raise ValueError(f"entry {position} refers to something that no earlier entry holds") from None
    return requests


class _Unpacker:
    """Resolves references, and counts what they stand for before building it."""

    def __init__(self) -> None:
        # By `turnIndex` and not by position, so that references survive an entry's removal by hand.
        self._entries: dict[Any, Json] = {}
        self._fields: dict[tuple[Any, Path], tuple[Any, int]] = {}
        self._item_sizes: dict[int, list[int]] = {}
        self._new: dict[Path, tuple[Any, int]] = {}
        self._items = 0
        self._size = 0

    def add(self, entry: Json) -> Json | None:
        index = entry.get("turnIndex")
        self._entries.setdefault(index, entry)
        if entry.get("request") is None:
            return None
        self._size, self._new = 0, {}
        request = self._value(entry["request"], ())
        if not isinstance(request, dict):
            raise TypeError
        for path, field in self._new.items():
            self._fields.setdefault((index, path), field)
        return request

    def _value(self, value: Any, path: Path | None) -> Any:
        """`path` is None inside a list, where only strings are shared."""
        before = self._size
        if isinstance(value, str):  # Most values are that, and no `$same` or `$items` leads to one.
            self._size += len(value)
            if self._size > MAX_REQUEST_BYTES:
                self._grow(0)
            return value
        if isinstance(value, list):
            value = self._list(value, path)
        elif not isinstance(value, dict):
            return value
        elif _RESERVED.isdisjoint(value):
            self._grow(sum(map(len, value)) + _ITEM_BYTES * len(value))
            value = {key: self._value(item, None if path is None else (*path, key)) for key, item in value.items()}
        elif "$literal" in value:
            value = value["$literal"]
            self._grow(len(dumps(value)))
        elif "$text" in value:
            value = self._text(value)
            self._grow(len(value))
        elif path is not None:
            value, size = self._fields[value["$same"], path]
            self._grow(size)
        else:
            raise LookupError
        if path is not None:
            self._new[path] = (value, self._size - before)
        return value

    def _list(self, packed: list[Any], path: Path | None) -> list[Any]:
        items: list[Any] = []
        sizes: list[int] = []
        for item in packed:
            before = self._size
            if path is not None and isinstance(item, dict) and "$items" in item:
                earlier, start, stop = self._fields[item["$items"], path][0], item["from"], item["to"]
                if not 0 <= start <= stop <= len(earlier):
                    raise LookupError
                run = self._item_sizes[id(earlier)][start:stop]
                self._items += len(run)
                self._grow(sum(run))
                items += earlier[start:stop]
                sizes += run
            else:
                self._grow(_ITEM_BYTES)
                items.append(self._value(item, None))
                sizes.append(self._size - before)
        if path is not None:
            self._item_sizes[id(items)] = sizes
        return items

    def _text(self, reference: Json) -> str:
        found: Any = self._entries[reference["$text"]]
        for step in reference["at"].split("/")[1:]:
            is_index = isinstance(found, list) and step.isascii() and step.isdigit()
            found = found[int(step[:12]) if is_index else step.replace("~1", "/").replace("~0", "~")]
        if not isinstance(found, str):
            raise LookupError
        return found

    def _grow(self, size: int) -> None:
        self._size += size
        if self._size > MAX_REQUEST_BYTES or self._items > _MAX_ITEMS:
            raise ValueError(f"its references expand to more than {MAX_REQUEST_BYTES // 2**20} MB")
