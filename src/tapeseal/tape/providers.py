"""The provider way onto a tape."""

import os
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, aclosing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tapeseal.cassette.canonical import NotJSON
from tapeseal.cassette.document import Cassette, blaming, keys_of, read_cassette, source_of
from tapeseal.cassette.keys import KeySource
from tapeseal.cassette.trust import TrustSource
from tapeseal.cassette.values import Json, layout_of, snapshot
from tapeseal.errors import CassetteError, UsageError
from tapeseal.tape import explain, raised, scope
from tapeseal.tape.calls import Outcome, Take, channel_of
from tapeseal.tape.options import HashFilter, Rules, options_from
from tapeseal.tape.recording import to_cassette
from tapeseal.tape.session import Session
from tapeseal.tape.turns import response_json, stored_response, to_json
from tapeseal.types import Chunk, Message, Provider, Request, Response, stream_of

RedactResponse = Callable[[Response], Response]


class TapedProvider:
    """Answers from a session, and asks the real provider only for what the session lets through."""

    def __init__(self, session: Session, real: Callable[[], Provider], name: str | None = None) -> None:
        self._session = session
        self._build = real
        self._built: Provider | None = None
        self._label = name

    async def turn(self, request: Request) -> Response:
        take = self._begin(request)
        if take is None:
            return await self._real().turn(request)
        if take.entry is not None:
            return self._replay(take.entry)
        started = time.perf_counter()
        with self._live(take, None):
            response = await self._real().turn(request)
        self._record(take, response, None, started)
        return response

    async def stream(self, request: Request) -> AsyncIterator[Chunk]:
        take = self._begin(request)
        if take is not None and take.entry is not None:
            texts = take.entry.get("chunks") or [stored_response(take.entry).message.content]
            ended = "raised" not in take.entry and not take.entry.get("truncated")
            for text in texts[:-1] if ended else take.entry.get("chunks", ()):
                yield Chunk(text=text)
            yield Chunk(text=texts[-1], response=self._replay(take.entry))
            return
        texts, started, ended = [], time.perf_counter(), False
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
                    self._session.answered(take, lambda: Outcome(_partial(texts) | {"truncated": True}))
                yield chunk
        if take is not None and not ended:
            raise self._refusal("its stream ended without a chunk that carries the response")

    async def aclose(self) -> None:
        close = getattr(self._built, "aclose", None)
        if close is not None:
            await close()

    def _real(self) -> Provider:
        if self._built is None:
            self._built = require_provider(self._build())
        return self._built

    def _begin(self, request: Request) -> Take | None:
        if not isinstance(request, Request):
            raise UsageError(f"a provider takes a Request, not {type(request).__name__}")
        if self._inside_another():
            return None
        label = {} if self._label is None else {"provider": self._label}
        return self._session.begin("provider", self._captured(label | to_json(self._as_stored(request)), "request"))

    def _replay(self, entry: Json) -> Response:
        if "raised" in entry:
            raise raised.rebuild(entry["raised"])
        if entry.get("truncated"):
            raise self._session.miss(explain.read_past_end(entry))
        return stored_response(entry)

    @contextmanager
    def _live(self, take: Take, texts: list[str] | None) -> Iterator[None]:
        try:
            with self._cover():
                yield
        except Exception as error:
            fields = _partial(texts or [], str(error)) | {"raised": raised.describe(error)}
            self._session.answered(take, partial(Outcome, fields, f"raised {type(error).__name__}: {error}"))
            raise

    def _record(self, take: Take, response: Response, texts: list[str] | None, started: float) -> None:
        if not isinstance(response, Response):
            raise self._refusal(f"it returned {type(response).__name__}, not a Response")
        stored = self._captured(response_json(self._redacted(response)), "response")
        fields: Json = {"kind": "turn", "provider": name_of(self._built), "response": stored}
        # A gateway has its own prices.
        if isinstance(url := getattr(self._built, "base_url", None), str) and url.startswith("https://"):
            fields["baseUrl"] = url
        free = {"toolCalls": [{"arguments": call["arguments"]} for call in stored["message"]["toolCalls"]]}
        if stored["message"].keys() & {"blocks", "extra"} or "extra" in stored:
            fields["layout"] = layout_of(stored)
        elif layout := layout_of({"message": free}):
            fields["layout"] = layout
        if texts and stored["message"]["content"] == response.message.content:
            fields["chunks"] = texts
        fields["durationMs"] = round((time.perf_counter() - started) * 1000)
        failure = None if response.error is None else f"answered with an error: {response.error}"
        self._session.answered(take, partial(Outcome, fields, failure))

    def _captured(self, value: Json, what: str) -> Json:
        try:
            captured: Json = snapshot(value)
        except NotJSON as error:
            raise self._refusal(f"in its {what}, {error}") from None
        return captured

    def _refusal(self, why: str) -> Exception:
        return self._session.fail(CassetteError(f"a turn cannot be recorded: {why}"), "a turn cannot be recorded")

    def _inside_another(self) -> bool:
        return scope.is_covered()

    def _cover(self) -> AbstractContextManager[None]:
        return scope.covered()

    def _redacted(self, response: Response) -> Response:
        return response

    def _as_stored(self, request: Request) -> Request:
        return request


def _partial(texts: list[str], error: str | None = None) -> Json:
    message = Message(role="assistant", content="".join(texts))
    response = Response(message=message, error=error, stop_reason=None if error is None else "error")
    return {"kind": "turn", "response": response_json(response)} | ({"chunks": list(texts)} if texts else {})


def require_provider(provider: Any) -> Provider:
    if isinstance(provider, type) or not callable(getattr(provider, "turn", None)):
        raise UsageError(f"{provider!r} is not a provider: it needs `async def turn(request)`")
    checked: Provider = provider
    return checked


def name_of(provider: object) -> str:
    name = getattr(provider, "name", None)
    return name if isinstance(name, str) else type(provider).__name__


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
        return to_cassette(self._session, agentId=agent_id, name=name, recordedProvider=name_of(self._built))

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
            raise self._refusal("redact= must return a Response")
        if redacted.message != response.message:
            self._rewritten.append((response.message, redacted.message))
        return redacted

    def _as_stored(self, request: Request) -> Request:
        """The history as replay will send it: with the redacted answers in place of the real ones."""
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
