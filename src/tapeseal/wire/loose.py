"""Reading JSON that may have any shape. Servers send null, or the wrong type, for any field."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import jiter

from tapeseal.types import Block, StopReason, ToolCall

Json = dict[str, Any]
_HUGE_EXPONENT = re.compile(r"\d[eE]\+?\d{3}")
_DATA_URL = re.compile(r"data:([^;,]*)[^,]*;base64,")


def loads(text: str) -> Any:
    """Raises ValueError. Lone surrogates stay, since the next event may hold the other half."""
    try:
        value = jiter.from_json(text.encode(), allow_inf_nan=False, cache_mode="keys")
        if not _HUGE_EXPONENT.search(text):
            return value
    except ValueError:
        pass
    try:
        return json.loads(text.removeprefix("\ufeff"), parse_constant=str, parse_float=_finite, strict=False)
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _finite(text: str) -> float | str:
    return float(text) if math.isfinite(float(text)) else text


def mended(value: Any) -> Any:
    """With surrogate pairs joined, and lone halves replaced."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, list):
        return [mended(item) for item in value]
    if isinstance(value, dict):
        return {mended(key): mended(item) for key, item in value.items()}
    return value


def dumps(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def obj(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def objs(value: Any) -> list[Json]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


def text(value: Any) -> str:
    return value if isinstance(value, str) else ""


def texts(value: Any) -> list[str]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]


def whole(value: Any) -> int | None:
    return int(value) if type(value) is int or (type(value) is float and value.is_integer()) else None


def number(value: Any) -> float | None:
    return value if type(value) in (int, float) and abs(value) < 1e9 else None


def total(*counts: Any) -> int | None:
    known = [count for count in map(whole, counts) if count is not None]
    return sum(known) if known else None


def given(**fields: Any) -> Json:
    return {key: value for key, value in fields.items() if value is not None and value != [] and value != {}}


def rest(fields: Json, *known: str) -> Json:
    """The fields that say something, besides the known ones."""
    return given(**{key: value for key, value in fields.items() if key not in known})


def own(format_name: str, fields: Json) -> dict[str, Json]:
    return {format_name: fields} if fields else {}


def tool_call(call_id: Any, name: Any, arguments: Any, extra: dict[str, Json]) -> ToolCall:
    unparsed = False
    if isinstance(arguments, str):
        try:
            arguments = mended(_strict(arguments)) if arguments.strip() else None
        except ValueError:
            unparsed = True
    label = str(call_id) if type(call_id) in (str, int) else ""
    return ToolCall(
        id=label, name=text(name), arguments={} if arguments is None else arguments, unparsed=unparsed, extra=extra
    )


def _strict(arguments: str) -> Any:
    # Deep nesting stays text, since the cassette around it must still fit the format's limit.
    if arguments.count("[") + arguments.count("{") > 150:
        jiter.from_json(b"[" * 50 + arguments.encode() + b"]" * 50)
    jiter.from_json(arguments.encode(), allow_inf_nan=False)
    return loads(arguments)


def is_json(arguments: str) -> bool:
    try:
        return isinstance(loads(arguments), dict)
    except ValueError:
        return False


def media(source: Any, extra: dict[str, Json], fallback_type: str | None = None) -> Block:
    """From a URL, which may be a data URL."""
    if match := _DATA_URL.match(text(source)):
        return Block(kind="media", media_type=match[1] or fallback_type, data=source[match.end() :], extra=extra)
    return Block(kind="media", media_type=fallback_type, url=text(source), extra=extra)


def url_of(block: Block) -> str:
    return block.url or f"data:{block.media_type or 'application/octet-stream'};base64,{block.data}"


def error_in(body: Json) -> str | None:
    """The message of an error body, in any of the shapes that vendors and gateways give it."""
    error = body.get("error") or body.get("errors")
    if not error and "error" in (body.get("object"), body.get("type")):
        error = body
    if not error:
        return None
    first = error[0] if isinstance(error, list) else error
    return text(first) or text(obj(first).get("message")) or dumps(first)


def stop_reason(word: Any, known: Mapping[str, StopReason], *, has_calls: bool) -> StopReason | None:
    if word in (None, ""):
        return None
    reason = known.get(str(word).lower(), "other")
    if reason in ("stop", "tool_calls"):
        return "tool_calls" if has_calls else "stop"
    return reason
