"""Retry, fallback, timeouts, racing and resuming, alone and composed."""

import asyncio
import json
import random

import pytest

from support.clock import FakeClock
from support.server import chat_chunk, error, stream
from tapeseal import Chunk, Message, Request, Response, ToolCall, use_cassette
from tapeseal.errors import GuardrailError, ProviderError, ReplayMismatchError, UsageError
from tapeseal.providers import (
    EchoProvider,
    Fallback,
    FanOut,
    Guardrails,
    JsonOutput,
    OpenAIProvider,
    Race,
    Retry,
    ScriptedProvider,
    TokenTimeout,
    watch,
)
from tapeseal.runtime import Agent, Runtime

ASK = Request(messages=[Message(role="user", content="Go")])
CUT = ProviderError("cut", reason="connection")
BUSY = ProviderError("busy", status=503)
SLOW = ProviderError("slow", reason="timeout")
STORY = "Seven otters swam under the old stone bridge, and only one of them came back before dark."


class Pieces:
    """Each attempt is a list of text, seconds to wait, or an error."""

    def __init__(self, *attempts, clock=None):
        self.attempts, self.clock, self.requests, self.open = list(attempts), clock, [], 0

    async def turn(self, request):
        return [chunk async for chunk in self.stream(request)][-1].response

    async def stream(self, request):
        self.requests.append(request)
        self.open += 1
        said = ""
        try:
            for piece in self.attempts.pop(0):
                if isinstance(piece, Exception):
                    raise piece
                if isinstance(piece, str):
                    said += piece
                    yield Chunk(text=piece)
                else:
                    await self.clock.sleep(piece)
            yield Chunk(response=Response(message=Message(role="assistant", content=said)))
        finally:
            self.open -= 1


async def said(provider):
    return (await provider.turn(ASK)).message.content


async def streamed(provider):
    chunks = [chunk async for chunk in provider.stream(ASK)]
    assert "".join(chunk.text for chunk in chunks) == chunks[-1].response.message.content
    return chunks[-1].response.message.content


@pytest.fixture
def clock():
    return FakeClock()


@pytest.mark.parametrize(
    ("backoff", "waits"),
    [
        ("fixed", [2, 2, 2, 2]),
        ("linear", [2, 4, 6, 8]),
        ("exponential", [2, 4, 8, 10]),
        ("fixed-jitter", [1.5] * 4),
        ("full-jitter", [1, 2, 4, 5]),
    ],
)
async def test_back_offs(clock, backoff, waits):
    inner = ScriptedProvider([BUSY] * 4 + ["ok"])
    assert (
        await said(Retry(inner, backoff=backoff, base_delay=2, max_delay=10, clock=clock, random=lambda: 0.5)) == "ok"
    )
    assert clock.slept == waits


@pytest.mark.parametrize(
    ("fault", "calls"),
    [
        (BUSY, 5),
        (ConnectionResetError(), 5),
        (GuardrailError(), 2),
        (ProviderError(reason="answer"), 2),
        (ProviderError(status=400), 1),
        (ProviderError(status=429, retry_after=61), 1),
        (KeyError(), 1),
        (ReplayMismatchError(), 1),
    ],
)
async def test_each_kind_of_fault_has_its_cap(clock, fault, calls):
    inner = ScriptedProvider([fault] * 9)
    with pytest.raises(type(fault)):
        await said(Retry(inner, model_retries=1, max_retries=4, clock=clock))
    assert len(inner.requests) == calls


async def test_retry_after_is_kept_and_the_sdk_adds_no_retries(server, clock):
    server.handler = error(429, retry_after_ms="7000")
    async with Retry(OpenAIProvider("m", api_key="k", base_url=server.url), max_retries=2, clock=clock) as provider:
        with pytest.raises(ProviderError, match="429"):
            await said(provider)
    assert (len(server.requests), clock.slept) == (3, [7, 7])


@pytest.mark.parametrize(("fault", "who"), [(BUSY, "error"), (SLOW, "timeout"), (GuardrailError(), "output_violation")])
async def test_a_fallback_is_chosen_by_the_fault(fault, who):
    later = [(ScriptedProvider([when]), when) for when in ("timeout", "output_violation", "error")]
    assert await said(Fallback([ScriptedProvider([fault]), *later])) == who


async def test_no_fallback_hides_a_miss():
    with pytest.raises(ReplayMismatchError):
        await said(Fallback([ScriptedProvider([ReplayMismatchError()]), EchoProvider()]))


@pytest.mark.parametrize(("pieces", "which"), [([6, "a"], "first"), ([4, "a", 1, "b", 3, "c"], "next")])
async def test_a_stall_times_out_and_closes_the_stream(clock, pieces, which):
    inner = Pieces(pieces, [4, "a", 1, "b", 1, "c"], clock=clock)
    limited = TokenTimeout(inner, first_token=5, between_tokens=2, clock=clock)
    with pytest.raises(ProviderError, match=f"no {which} token"):
        await said(limited)
    assert inner.open == 0
    assert await streamed(limited) == "abc"


async def test_an_opening_event_is_not_a_token(server):
    def body():
        yield chat_chunk({"role": "assistant", "content": ""}) + b": ping\n\n"
        server.stopping.wait()

    server.queue(stream(body()))
    async with TokenTimeout(OpenAIProvider("m", api_key="k", base_url=server.url), first_token=0.5) as provider:
        with pytest.raises(ProviderError, match="no first token"):
            await said(provider)


async def test_a_race_is_won_by_the_first_good_answer(clock):
    runners = [Pieces(pieces, clock=clock) for pieces in ([9, "slow"], [1, BUSY], [2, "quick"])]
    assert await streamed(Race(runners)) == "quick"
    assert (clock.elapsed, [runner.open for runner in runners]) == (2, [0, 0, 0])
    with pytest.raises(ProviderError, match="busy"):
        await said(Race([Pieces([BUSY]), Pieces([CUT])]))


async def test_fan_out_is_bounded_and_in_order(clock):
    members = [Pieces(pieces, clock=clock) for pieces in ([3, "a"], [1, "b"], [1, BUSY], [2, "d"])]
    assert json.loads(await said(FanOut(members, limit=2))) == ["a", "b", None, "d"]
    assert clock.elapsed == 4


@pytest.mark.parametrize("seed", range(30))
async def test_resuming_neither_repeats_nor_loses(clock, seed):
    chance = random.Random(seed)

    def chopped(text):
        cuts = sorted(chance.sample(range(len(text) + 1), min(len(text), 6)))
        return [text[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    cut = chance.randrange(15, len(STORY))
    for start in (cut, 0, cut - 13):  # It goes on, begins again, or repeats a little.
        for read in (said, streamed):
            inner = Pieces([*chopped(STORY[:cut]), CUT], chopped(STORY[start:]))
            assert await read(Retry(inner, resume=True, clock=clock)) == STORY
            assert inner.requests[1].messages[1].content == STORY[:cut]


async def test_checks_see_the_whole_of_an_answer_that_two_models_wrote(clock):
    first, second = Pieces(['{"a": ', CUT], ["[1", CUT]), Pieces(["0", "0]}"])
    stacks = [
        Retry(JsonOutput(Guardrails(inner), {"required": ["a"]}), max_retries=1, resume=True, clock=clock)
        for inner in (first, second)
    ]
    names = []
    with watch(lambda name, data: names.append(name)):
        assert await streamed(Fallback(stacks, resume=True)) == '{"a": [100]}'
    assert (names.count("RESUME_START"), names[-1]) == (2, "FALLBACK_END")


@pytest.mark.parametrize("resume", [False, True])
async def test_text_that_was_read_is_never_replaced(clock, resume):
    def provider():
        inner = Pieces([STORY[:50], CUT], *[[STORY[:30], " other words."]] * 2)
        return Guardrails(Retry(inner, resume=resume, clock=clock))

    assert await said(provider()) == STORY[:30] + " other words."
    with pytest.raises(ProviderError):
        async for _ in Retry(
            Pieces([STORY[:50], CUT], *[[STORY[:30], "!"]] * 2), max_retries=1, resume=resume, clock=clock
        ).stream(ASK):
            pass


async def test_an_agent_traces_the_steps_and_replays_without_them(path):
    def run(preset):
        provider = Retry(Guardrails(ScriptedProvider([BUSY, [ToolCall(name="none")], "ok"]), preset), base_delay=0)
        return Runtime([Agent("a", provider=provider, tools=[])]).run("Go")

    with use_cassette(path, mode="record"):
        assert "agent.llm.retry_attempt" in (await run("minimal")).trace.names()
    with use_cassette(path):
        assert (await run("minimal")).answer == "ok"
    with pytest.raises(ReplayMismatchError, match="json-only"), use_cassette(path):
        await run("json-only")


async def test_cancelling_reaches_the_bottom():
    class Stopped:
        sleep = staticmethod(asyncio.sleep)

    inner = Pieces(["a", 99], clock=Stopped)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(said(Fallback([Race([Retry(Guardrails(TokenTimeout(inner, first_token=9)))])])), 0.05)
    assert (len(inner.requests), inner.open) == (1, 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda echo: Retry("gpt"),
        lambda echo: Retry(echo, backoff="soon"),
        lambda echo: Retry(echo, max_retries=-1),
        lambda echo: Fallback([]),
        lambda echo: Fallback([echo, (echo, "rain")]),
        lambda echo: Fallback([(echo, echo)]),
        lambda echo: Retry(echo).stream("hi"),
        lambda echo: Race(echo),
        lambda echo: TokenTimeout(echo),
        lambda echo: Guardrails(echo, "lax"),
        lambda echo: JsonOutput(echo, {"type": "thing"}),
    ],
)
def test_mistakes_show_at_construction(make):
    with pytest.raises(UsageError):
        make(EchoProvider())


ROW = "INSERT INTO customers (id) VALUES ({});\n"


@pytest.mark.parametrize(
    ("old", "new", "whole"),
    [
        (ROW.format(1) + ROW.format(2), ROW.format(3), "".join(map(ROW.format, (1, 2, 3)))),
        ("The capital is", " The capital is Paris.", "The capital is Paris."),
        ("The capital is", "is Paris.", "The capital is Paris."),
        ("It is in Fra", "France.", "It is in France."),
        ("One two three.\n\n", "two three. Four", "One two three.\n\nFour"),
        ("It costs 10", "10", "It costs 1010"),
        ("He had", " had it", "He had had it"),
    ],
)
async def test_what_counts_as_a_repeat(clock, old, new, whole):
    assert await streamed(Retry(Pieces([old, CUT], list(new)), resume=True, clock=clock)) == whole


async def test_a_garbled_event_leaves_no_hole_in_the_answer(server, clock):
    pieces = [chat_chunk({"content": text}, stop) for text, stop in (("Do", None), (" not", None), (" go", "stop"))]
    server.queue(stream([pieces[0], pieces[1][:-9] + b"\n\n", pieces[2]]), stream(pieces))
    async with Retry(Guardrails(OpenAIProvider("m", api_key="k", base_url=server.url)), clock=clock) as provider:
        assert await said(provider) == "Do not go"


async def test_no_fallback_hides_a_bug_in_a_guardrail():
    with pytest.raises(UsageError, match="ZeroDivisionError"):
        await said(Fallback([Guardrails(EchoProvider(), lambda text: 1 / 0), EchoProvider()]))


def test_each_loop_closes_its_own_client(server):
    provider = OpenAIProvider("m", api_key="k", base_url=server.url)

    async def run():
        await said(provider)
        return provider._own.get()

    assert [asyncio.run(run()).is_closed() for _ in range(2)] == [True, True]


@pytest.mark.parametrize(
    ("first", "rest"),
    [("[1,0,0,0,0", ",0,0,0,0,2]"), ("|a|b|\n|---", "|---|"), ("She sang: la la la la ", "la la la la, and left")],
)
async def test_text_that_repeats_itself_at_the_cut_is_asked_afresh(first, rest):
    inner = Pieces([first, CUT], [rest], [first, rest])
    assert await streamed(Retry(inner, resume=True, base_delay=0)) == first + rest
    assert inner.requests[-1] == ASK


@pytest.mark.parametrize("text", ["[1] is a note, and so is [2]", '["a", "b"]'])
async def test_strict_tells_footnotes_from_json(text):
    assert await said(Guardrails(Pieces([text]), "strict")) == text
