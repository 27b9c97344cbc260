"""A cassette as a conversation: for each entry, what was new in its request, and the answer."""

from collections.abc import Callable
from functools import partial

from tapeseal.cassette.document import Cassette, blaming, document_of, requests_of, source_of
from tapeseal.cassette.values import Json
from tapeseal.tape.calls import channel_of, endpoint_of
from tapeseal.tape.turns import neutral_request, response_json, served_response, to_json
from tapeseal.types import Message, Response

Price = Callable[[Json, Json | None, Response], float | None]


def transcript(cassette: Cassette, price: Price = lambda *_: None) -> Json:
    """Plain JSON, as `tapeseal show --format json` prints it."""
    document = document_of(cassette)
    history = _History()
    pairs = list(zip(document["entries"], requests_of(cassette), strict=True))
    with blaming(source_of(cassette)):
        entries = [_entry(entry, request, history, partial(price, entry, request)) for entry, request in pairs]
    turns = [entry["response"] for entry in entries if entry["kind"] == "turn"]
    usage = {}
    for side in ("inputTokens", "outputTokens"):
        counts = [turn.get("usage", {}).get(side) for turn in turns]
        if counts and None not in counts:
            usage[side] = sum(counts)
    header = {key: document.get(key) for key in ("version", "name", "agentId", "recordedAt", "recordedProvider")}
    return {**header, "origin": cassette.origin, "entries": entries, "turns": len(turns), "usage": usage}


def _entry(entry: Json, request: Json | None, history: "_History", price: Callable[[Response], float | None]) -> Json:
    shown: Json = {"turnIndex": entry["turnIndex"], "kind": entry.get("kind", "turn")}
    shown["endpoint"] = None if request is None else endpoint_of(channel_of(entry), request)
    shown |= {"failure": entry["failure"]} if "failure" in entry else {}
    shown |= {key: entry["wire"][key] for key in ("status", "truncated") if key in entry.get("wire", ())}
    if shown["kind"] != "turn":
        return shown | {"request": request, "response": entry["response"]}
    response = served_response(entry)
    if request is not None:
        sent = neutral_request(entry, request)
        known = history.add(sent.messages, response.message)
        shown |= {"model": sent.model, "earlierMessages": known, "messages": to_json(sent.messages[known:])}
        shown["tools"] = [tool.name for tool in sent.tools]
    return shown | {"response": response_json(response), "costUsd": price(response)}


class _History:
    """The conversations so far, as a tree of messages."""

    def __init__(self) -> None:
        self._next: dict[tuple[object, ...], int] = {}

    def add(self, sent: list[Message], answer: Message) -> int:
        """How many of the sent messages are already known. The last is always shown."""
        node = known = 0
        for position, message in enumerate([*sent, answer]):
            key = (node, message.role, message.content, *(call.name for call in message.tool_calls))
            known += key in self._next and known == position
            node = self._next.setdefault(key, len(self._next) + 1)
        return max(min(known, len(sent) - 1), 0)
