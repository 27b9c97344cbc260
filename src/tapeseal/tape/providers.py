"""The provider way onto a tape."""

import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, aclosing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tapeseal._tasks import close
from tapeseal.cassette.document import Cassette, blaming, keys_of, read_cassette, source_of
from tapeseal.cassette.keys import KeySource
from tapeseal.cassette.trust import TrustSource
from tapeseal.cassette.values import Json
from tapeseal.errors import UsageError
from tapeseal.tape import provider_entries as entries
from tapeseal.tape import scope
from tapeseal.tape.calls import Take, channel_of
from tapeseal.tape.faults import Fault
from tapeseal.tape.options import HashFilter, Rules, options_from
from tapeseal.tape.recording import to_cassette
from tapeseal.tape.session import Session
from tapeseal.types import Chunk, Message, Provider, Request, Response, require_provider, stream_of

RedactResponse = Callable[[Response], Response]


class TapedProvider:
    """Answers from a session, and asks the real provider only for what the session lets through."""

    def __init__(
        self, session: Session, real: Callable[[], Provider], identity: Json | None = None, name: str | None = None
    ) -> None:
        self._session = session
        self._build = real
        self._built: Provider | None = None
        self._identity = identity or {}
        if name is not None:
            self.name = name

    async def turn(self, request: Request) -> Response:
        take, fault = self._begin(request)
        response = await self._turn(request, take)
        if fault is not None:
            raise entries.injected(fault)
        return response

    async def stream(self, request: Request) -> AsyncIterator[Chunk]:
        take, fault = self._begin(request)
        async with aclosing(self._stream(request, take)) as chunks:
            if fault is not None:
                # To its end first, so that the tape holds a good answer.
                for chunk in entries.before(self._session, fault, [chunk async for chunk in chunks]):
                    yield chunk
                raise entries.injected(fault)
            async for chunk in chunks:
                yield chunk

    async def _turn(self, request: Request, take: Take | None) -> Response:
        if take is None:
            return await self._real().turn(request)
        if (entry := take.answer()) is not None:
            return entries.replayed(self._session, entry)
        started = time.perf_counter()
        with self._live(take, []):
            response = await self._real().turn(request)
        self._record(take, response, None, started)
        return response

    async def _stream(self, request: Request, take: Take | None) -> AsyncGenerator[Chunk]:
        if take is not None and (entry := take.answer()) is not None:
            ended = "raised" not in entry and not entry.get("truncated")
            for text in entry.get("chunks", [])[: -1 if ended else None]:
                yield Chunk(text=text)
            response = entries.replayed(self._session, entry)
            yield Chunk(text=(entry.get("chunks") or [response.message.content])[-1], response=response)
            return
        texts: list[str] = []
        started, ended = time.perf_counter(), False
        async with aclosing(stream_of(self._real(), request)) as chunks:
            while True:
                # Only around each step: between them, the caller's own code runs.
                with nullcontext() if take is None else self._live(take, texts):
                    chunk = await anext(chunks, None)
                if chunk is None:
                    break
                texts.append(chunk.text)
                if take is not None and chunk.response is not None:
                    ended = True
                    self._record(take, chunk.response, texts, started)
                elif take is not None and take.answered is None:
                    self._session.answered(take, partial(entries.abandoned, texts))
                yield chunk
        if take is not None and not ended:
            raise entries.refusal(self._session, "its stream ended without a chunk that carries the response")

    async def aclose(self) -> None:
        await close(self._built)

    def _real(self) -> Provider:
        if self._built is None:
            self._built = require_provider(self._build())
        return self._built

    def _begin(self, request: Request) -> tuple[Take | None, Fault | None]:
        if self._inside_another():
            return None, None
        stored = entries.request_of(self._session, self._as_stored(request), self._identity)
        return self._session.begin_call("provider", stored, is_turn=True)

    @contextmanager
    def _live(self, take: Take, texts: list[str]) -> Iterator[None]:
        try:
            with self._cover():
                yield
        except Exception as error:
            outcome = entries.failed(error, texts)
            self._session.answered(take, lambda: outcome)
            raise

    def _record(self, take: Take, response: Response, texts: list[str] | None, started: float) -> None:
        outcome = entries.answered(
            self._session, self._built, self._redacted(response), time.perf_counter() - started, texts
        )
        self._session.answered(take, lambda: outcome)

    def _inside_another(self) -> bool:
        return scope.is_covered()

    def _cover(self) -> AbstractContextManager[None]:
        return scope.covered()

    def _redacted(self, response: Response) -> Response:
        return response

    def _as_stored(self, request: Request) -> Request:
        return request


class RecordingProvider(TapedProvider):
    """Passes every turn to `provider` unchanged, and keeps a copy for `to_cassette`.

    `redact` takes regular expressions, or a function that returns the response as it should be stored.
    """

    def __init__(
        self,
        provider: Provider,
        *,
        hash_filter: HashFilter | None = None,
        redact: Rules | RedactResponse | None = None,
        sign: KeySource | None = None,
        store_prompts: bool = True,
        record_errors: bool = False,
    ) -> None:
        self._redact = redact if callable(redact) else None
        self._rewritten: list[tuple[Message, Message]] = []
        given = {
            "hash_filter": hash_filter,
            "store_prompts": store_prompts,
            "record_errors": record_errors,
            "sign": sign,
        }
        options = options_from({"mode": "rerecord", "redact": None if callable(redact) else redact, **given})
        super().__init__(Session(options, None, "the recording", _wrap_again), lambda: provider)
        self._real()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._built, name)

    def to_cassette(self, *, agent_id: str | None = None, name: str | None = None) -> Cassette:
        """The turns so far. Those that failed are left out, unless `record_errors` is set."""
        if self._session.problems:
            raise self._session.problems[0].error
        return to_cassette(self._session, agentId=agent_id, name=name, recordedProvider=entries.name_of(self._built))

    # An observer hides nothing from an enclosing tape: in replay, that would let its calls go live.
    def _inside_another(self) -> bool:
        return False

    def _cover(self) -> AbstractContextManager[None]:
        return nullcontext()

    def _redacted(self, response: Response) -> Response:
        if self._redact is None:
            return response
        redacted = self._redact(response.model_copy(deep=True))
        if not isinstance(redacted, Response):
            raise entries.refusal(self._session, "redact= must return a Response")
        if redacted.message != response.message:
            self._rewritten.append((response.message, redacted.message))
        return redacted

    def _as_stored(self, request: Request) -> Request:
        """The history as replay will send it: with the redacted answers in place of the real ones."""
        if not self._rewritten:
            return request
        messages = request.messages
        for real, stored in self._rewritten:
            changes = {"content": stored.content, "tool_calls": stored.tool_calls}
            said = (real.role, real.content, real.tool_calls)
            messages = [
                stored
                if item == real
                else item.replace(**changes)
                if (item.role, item.content, item.tool_calls) == said
                else item
                for item in messages
            ]
        return request if messages is request.messages else request.replace(messages=messages)


class ReplayProvider(TapedProvider):
    """Answers from a cassette, and raises `ReplayMismatchError` for a request that it does not hold."""

    def __init__(
        self,
        cassette: Cassette | str | os.PathLike[str],
        *,
        strict: bool = True,
        ordered: bool = False,
        ignore: Rules | None = None,
        hash_filter: HashFilter | None = None,
        redact: Rules | None = None,
        trust: TrustSource | None = None,
    ) -> None:
        given = {"strict": strict, "ordered": ordered, "ignore": ignore, "hash_filter": hash_filter, "redact": redact}
        self._options = options_from({"mode": "replay", "trust": trust, **given})
        if not isinstance(cassette, Cassette | str | os.PathLike):
            raise UsageError(f"ReplayProvider takes a Cassette or its path, not {type(cassette).__name__}")
        self._cassette = cassette if isinstance(cassette, Cassette) else read_cassette(Path(cassette))
        if self._options.trust is not None:
            with blaming(source_of(self._cassette)):
                self._options.trust.require(keys_of(self._cassette))
        self.reset()

    def reset(self) -> None:
        """Make every entry playable again."""
        session = Session(self._options, self._cassette, source_of(self._cassette), _wrap_again)
        assert session.matcher is not None
        # Tool and HTTP entries are not this provider's to play, so they never hold up `ordered`.
        session.matcher.played = [channel_of(entry) != "provider" for entry in session.matcher.entries]
        super().__init__(session, lambda: self)

    def assert_played(self) -> None:
        """Raise if any request missed, even one whose error was swallowed, or if a turn was never asked for."""
        self._session.check_played()
        if self._session.problems:
            raise self._session.problems[0].error

    def _inside_another(self) -> bool:
        return False


def _wrap_again(mode: str) -> str:
    return "wrap the real provider in RecordingProvider and save its cassette"
