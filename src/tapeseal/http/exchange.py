"""One HTTP call on a tape. Each client's adapter is a thin layer over this."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tapeseal._addresses import listed
from tapeseal.cassette.canonical import NotJSON, dumps
from tapeseal.http.placeholders import PLACEHOLDER
from tapeseal.http.requests import Sent, is_token_exchange
from tapeseal.http.responses import Received, Served, address_of, outcome_of, served
from tapeseal.tape import explain, scope
from tapeseal.tape.calls import Outcome, Take
from tapeseal.tape.session import Session

# It expires at once, so that a client which outlives the tape fetches a real one.
_TOKEN = dumps({"access_token": PLACEHOLDER, "token_type": "Bearer", "expires_in": 1})


class Blocked(Exception):
    """The user's `block_hosts` names this call. Adapters raise it as their client's connection error."""


def tape_for(sent: Sent) -> Session | None:
    """The tape that has a say in this call."""
    session = scope.current(model_call=lambda: sent.is_model_call)
    return None if session is None or (session.models_only and not sent.is_model_call) else session


def is_let_through(session: Session, sent: Sent) -> bool:
    options, target = session.options, sent.target
    if options.block_hosts and listed(options.block_hosts, target.host, target.port, target.path):
        raise Blocked(f"{target.host} is in block_hosts")
    return bool(options.allow_hosts) and listed(options.allow_hosts, target.host, target.port, target.path)


@dataclass(slots=True)
class Replay:
    answer: Served
    past_end: Callable[[], Exception] | None = None

    def __iter__(self) -> Iterator[bytes]:
        yield from self.answer.chunks
        if self.past_end is not None:
            raise self.past_end()


def begin(session: Session, sent: Sent, body: bytes) -> "Replay | Recording":
    keep = session.options.keep_headers
    request = sent.stored(body, keep)
    session.redactor.learn(sent.credentials())
    if is_token_exchange(request):
        token = Served(200, [("content-type", "application/json")], [_TOKEN])
        return Replay(token) if session.replays else Recording(session, sent, None)
    try:
        take = session.begin("http", request)
    except NotJSON:  # A number such as 1e999 parses, but has no canonical form.
        take = session.begin("http", sent.stored(body, keep, as_json=False))
    entry = take.entry
    if entry is None:
        return Recording(session, sent, take)
    past_end = (lambda: session.miss(explain.read_past_end(entry))) if entry["wire"].get("truncated") else None
    return Replay(served(entry["wire"], sent.headers.get("user-agent", "")), past_end)


class Recording:
    """Copies a live response aside as the client reads it."""

    def __init__(self, session: Session, sent: Sent, take: Take | None) -> None:
        self._session, self._sent, self._take = session, sent, take
        self._started = self._last = time.perf_counter()
        self._chunks: list[bytes] = []
        self._ended = False
        self._error: Exception | None = None
        self._made: tuple[Any, Outcome] | None = None

    @contextmanager
    def sending(self) -> Iterator[None]:
        try:
            with scope.covered():
                yield
        except Exception as error:
            outcome = Outcome(None, _failure(error))
            if self._take is not None:
                self._session.answered(self._take, lambda: outcome)
            raise

    def responded(self, status: int, headers: Mapping[str, str], decompress: Callable[[bytes], bytes]) -> None:
        self._last = time.perf_counter()
        if self._take is not None:
            self._session.answered(self._take, lambda: self._outcome(status, headers, decompress))

    @contextmanager
    def reading(self) -> Iterator[Callable[[bytes], None]]:
        """Yields the function that takes each chunk. Leaving normally marks the end of the body."""
        try:
            yield self._add
        except Exception as error:
            self._error = error
            raise
        self._ended = True

    def _add(self, chunk: bytes) -> None:
        self._chunks.append(bytes(chunk))
        self._last = time.perf_counter()

    def _outcome(self, status: int, headers: Mapping[str, str], decompress: Callable[[bytes], bytes]) -> Outcome:
        state = (len(self._chunks), self._ended, self._error)
        if self._made is None or self._made[0] != state:
            self._made = state, self._make(status, headers, decompress)
        return self._made[1]

    def _make(self, status: int, headers: Mapping[str, str], decompress: Callable[[bytes], bytes]) -> Outcome:
        raw, sent = b"".join(self._chunks), self._sent
        bodiless = sent.method == "HEAD" or status in (204, 304)
        ended = self._ended or bodiless or headers.get("content-length") == str(len(raw))
        keep = self._session.options.keep_headers | ({"content-length"} if sent.method == "HEAD" else set())
        try:
            body = decompress(raw) if raw else raw
        except ValueError as error:
            return Outcome(None, f"sent a body that cannot be decompressed ({error})")
        if raw and body == raw and headers.get("content-encoding", "identity") != "identity":
            # The client has no decoder for it, so it gets the same in replay.
            keep |= {"content-encoding"}
        outcome = outcome_of(
            Received(status, headers, body, ended), sent.target.format, keep, model_call=sent.is_model_call
        )
        assert outcome.fields is not None
        if self._error is not None and outcome.fields["wire"].get("truncated"):
            return Outcome(None, _failure(self._error))
        outcome.fields["wire"] |= address_of(sent.target)
        outcome.fields["durationMs"] = round((self._last - self._started) * 1000)
        return outcome


def _failure(error: Exception) -> str:
    return f"failed with {type(error).__name__}" + (f": {error}" if str(error) else "")
