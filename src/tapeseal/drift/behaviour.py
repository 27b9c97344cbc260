"""What a turn did, apart from how it was worded or which vendor spelled it."""

from typing import Any, NamedTuple

from tapeseal.cassette.canonical import NotJSON, canonical
from tapeseal.cassette.values import Path, parse
from tapeseal.drift.rules import Rules
from tapeseal.tape.differences import brief
from tapeseal.types import Response, ToolCall

NOT_JSON: Any = object()


class Behaviour(NamedTuple):
    calls: tuple[tuple[str, bytes], ...]
    """Sorted, since the order within a turn means nothing."""
    stop: str
    shape: frozenset[tuple[Path, str]]

    @property
    def tools(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.calls)


def behaviour_of(response: Response, rules: Rules) -> Behaviour:
    calls = tuple(sorted(signature(call, rules) for call in response.message.tool_calls))
    shape = shape_of(structured(response.message.content))
    return Behaviour(
        calls, stop_of(response) or "stop", frozenset((path, kind) for path, kinds in shape.items() for kind in kinds)
    )


def signature(call: ToolCall, rules: Rules) -> tuple[str, bytes]:
    return call.name, b"unparsed" if call.unparsed else canonical(rules.counted(call.name, call.arguments))


def stop_of(response: Response) -> str | None:
    """Whether a turn has tool calls is compared on its own, so ending for them is just ending."""
    if any(block.kind == "refusal" for block in response.message.blocks):
        return "refusal"
    return "stop" if response.stop_reason == "tool_calls" else response.stop_reason


def structured(text: str) -> Any:
    """The JSON object or list that a text is, in canonical spelling."""
    if text.lstrip()[:1] in ("{", "["):
        try:
            return parse(canonical(parse(text)))
        except (ValueError, NotJSON):
            pass
    return NOT_JSON


def shape_of(value: Any) -> dict[Path, set[str]]:
    """The types at each path, with all items of a list at one. Null fits any type, so it adds none."""
    shape: dict[Path, set[str]] = {}
    waiting: list[tuple[Path, Any]] = [] if value is NOT_JSON else [((), value)]
    for path, item in waiting:
        kinds = shape.setdefault(path, set())
        if isinstance(item, dict):
            waiting += [((*path, key), inner) for key, inner in item.items()]
        elif isinstance(item, list):
            waiting += [((*path, 0), inner) for inner in item]
        if item is not None:
            kinds.add({dict: "an object", list: "a list", str: "text", bool: "a boolean"}.get(type(item), "a number"))
    return shape


def call_text(call: ToolCall, limit: int = 120) -> str:
    return f"{call.name}({'' if call.arguments == {} else brief(call.arguments, limit)})"


def describe(response: Response) -> str:
    if calls := response.message.tool_calls:
        return "calls " + " and ".join(map(call_text, calls))
    stop = stop_of(response)
    kind = "text" if structured(response.message.content) is NOT_JSON else "JSON"
    return f"answers in {kind}" if stop in (None, "stop") else f"ends with {stop}"
