"""A cassette's model turns, sorted into the conversations that they belong to."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from tapeseal.cassette.document import Cassette, blaming, document_of, requests_of, source_of
from tapeseal.cassette.values import Json
from tapeseal.tape.turns import neutral_request, served_response
from tapeseal.types import Message, Request, Response

_Key = tuple[Any, ...]


@dataclass(eq=False)
class Step:
    entry: Json
    sent: Json | None
    response: Response
    system: str = ""
    asked: list[str] = field(default_factory=list)
    question: str = ""
    """The user's latest message."""
    new_messages: list[Message] = field(default_factory=list)
    """What the request holds after the model's last answer."""
    parent: "Step | None" = None
    child: "Step | None" = None

    @property
    def number(self) -> int:
        return int(self.entry["turnIndex"]) + 1

    @property
    def opening(self) -> tuple[str, str]:
        """The system prompt, and the user's messages."""
        return self.system, "\n".join(self.asked)

    def request(self) -> Request | None:
        """Read anew each time: keeping every turn's whole history would take memory by the square."""
        if self.sent is None:
            return None
        request = neutral_request(self.entry, self.sent)
        if self.parent is None or not _previous_id(self.sent):
            return request
        # The vendor held the history, so put it together from the turns before.
        history = [message for message in request.messages if message.role != "system"]
        step: Step | None = self.parent
        while step is not None and step.sent is not None:
            earlier = neutral_request(step.entry, step.sent).messages
            history[:0] = [*earlier, step.response.message]
            step = step.parent if _previous_id(step.sent) else None
        system = [message for message in request.messages if message.role == "system"]
        history = [message for message in history if message not in system]
        extra = {
            name: {key: value for key, value in fields.items() if key != "previous_response_id"}
            for name, fields in request.extra.items()
        }
        return request.replace(messages=[*system, *history], extra=extra)


def steps_of(cassette: Cassette) -> list[Step]:
    """In the file's order, without the failed attempts that a retry followed."""
    entries, requests = document_of(cassette)["entries"], requests_of(cassette)
    last_try = {entry["promptHash"]: entry for entry in entries}
    family, histories = _Family(), _Histories()
    steps = []
    with blaming(source_of(cassette)):
        for entry, sent in zip(entries, requests, strict=True):
            if entry.get("kind", "turn") == "turn":
                step = Step(entry, sent, served_response(entry))
                if step.response.error is None or last_try[entry["promptHash"]] is entry or "rerunOf" in entry:
                    family.adopt(step, [] if sent is None else histories.read(entry, sent))
                    steps.append(step)
    return steps


def conversations(steps: list[Step]) -> list[list[Step]]:
    found = []
    for first in steps:
        if first.parent is None or first.parent.child is not first:
            found.append([first])
            while (following := found[-1][-1].child) is not None:
                found[-1].append(following)
    return found


class _Histories:
    """Reads only what a request adds to an earlier one, in the formats whose messages each stand alone."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[list[Any], Any, list[Message]]] = {}

    def read(self, entry: Json, sent: Json) -> list[Message]:
        body = sent.get("body", sent)
        items = body.get("messages") if isinstance(body, dict) else None
        if (
            entry.get("format") not in (None, "openai_chat", "anthropic_messages")
            or not isinstance(items, list)
            or not items
        ):
            return neutral_request(entry, sent).messages
        # Unpacked requests share their messages, so the first one names the conversation.
        earlier, system, known = self._latest.get(id(items[0]), ([], None, []))
        added: list[Message] = []
        if known and system == body.get("system") and items[: len(earlier)] == earlier:
            rest = {"messages": items[len(earlier) :]}
            added = neutral_request(entry, rest if body is sent else sent | {"body": rest}).messages
        is_answer = bool(added) and added[0].role == "assistant"
        messages = known + added if is_answer else neutral_request(entry, sent).messages
        self._latest[id(items[0])] = items, body.get("system"), messages
        return messages


class _Family:
    """Finds the turn that each request continues. Applications trim and rewrite history, so there are several clues."""

    def __init__(self) -> None:
        self._by_clue: dict[_Key, list[Step]] = defaultdict(list)
        self._steps: list[Step] = []

    def adopt(self, step: Step, messages: list[Message]) -> None:
        talk = [message for message in messages if message.role != "system"]
        asked = [message.content for message in talk if message.role == "user"]
        step.system = "\n".join(message.content for message in messages if message.role == "system")
        step.asked = asked
        step.question = asked[-1] if asked else ""
        cut = next((at for at in reversed(range(len(talk))) if talk[at].role == "assistant"), -1)
        step.new_messages = talk[cut + 1 :]
        if previous := _previous_id(step.sent):
            candidates = (other for other in reversed(self._steps) if previous in str(other.entry.get("wire")))
            step.parent = next(candidates, None)
        elif cut >= 0:
            for clue in _clues(talk[:cut], talk[cut]):
                if found := self._by_clue.get(clue):
                    step.parent = next((other for other in found if other.child is None), found[-1])
                    break
        if step.parent is not None and step.parent.child is None:
            step.parent.child = step
        for clue in _clues(talk, step.response.message):
            self._by_clue[clue].append(step)
        self._steps.append(step)


def _clues(history: list[Message], answer: Message) -> list[_Key]:
    """From the surest to the weakest."""
    said = _gist(answer)
    if not history:
        return []
    first, last = _gist(history[0]), _gist(history[-1])
    ids = tuple(call.id for call in answer.tool_calls)
    return [
        (first, len(history), last, said, ids),
        (first, len(history), last, said),
        (last, said),
        (first, len(history), last),
    ]


def _gist(message: Message) -> _Key:
    return message.role, message.content.strip(), *(call.name for call in message.tool_calls)


def _previous_id(sent: Json | None) -> str | None:
    body = (sent or {}).get("body")
    previous = body.get("previous_response_id") if isinstance(body, dict) else None
    return previous if isinstance(previous, str) else None
