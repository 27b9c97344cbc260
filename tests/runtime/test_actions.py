"""Keys, policies, limits, interrupts and events."""

import asyncio
import json
import threading
import time
from datetime import timedelta

import pytest

from support.helpers import user
from support.runs import costing
from tapeseal.errors import (
    ActionTimeoutError,
    DeniedError,
    LimitExceededError,
    ProviderError,
    TapesealWarning,
    UsageError,
)
from tapeseal.runtime import Action, Allow, Decision, Deny, Engine, Graph, Interrupt, Limit, Map, Node, Retries, Timeout


async def echo(value=None):
    return value


async def allowed(engine, key, times):
    results = await asyncio.gather(*(engine.call(key, echo) for _ in range(times)), return_exceptions=True)
    assert all(result is None or isinstance(result, LimitExceededError) for result in results)
    return results.count(None)


async def test_registered_and_on_the_spot_actions():
    engine = Engine(
        {"api": lambda symbol, *, unit: (symbol, unit, threading.current_thread() is threading.main_thread())}
    )
    assert await engine.call("api:market:eu", "AAPL", unit="usd") == ("AAPL", "usd", False)
    assert [await engine.call("other", echo, 1), await engine.call("other", lambda: echo(2))] == [1, 2]
    for key in ("apis", "a::b"):
        with pytest.raises(UsageError):
            await engine.call(key, 1)


async def test_a_longer_key_inherits_and_shares_its_prefixs_limits():
    engine = Engine({"llm": Action(policies=[Limit("calls", 3)]), "llm:a": Action(policies=[Limit("calls", 1)])})
    assert [await allowed(engine, key, 5) for key in ("llm:a:x", "llm:b", "llms")] == [1, 2, 5]


LEVELS = ["global", "graph", "node", "llm", "llm:a"]


@pytest.mark.parametrize(
    ("verdicts", "denied_by"),
    [
        ({}, None),
        ({"global": Deny("global"), "node": Deny("node"), "llm:a": Allow()}, "node"),
        ({"llm": Deny("llm"), "llm:a": Deny("llm:a")}, "llm:a"),
        ({"graph": Deny("graph"), "llm": Allow(stop=True)}, None),
        ({"graph": Allow(stop=True), "llm": Deny("llm")}, "llm"),
        ({"global": Allow(force=True), "node": Deny("node", force=True), "llm:a": Deny("llm:a")}, None),
        ({"graph": Deny("graph", force=True), "node": Allow(force=True), "llm:a": Allow(stop=True)}, "graph"),
        ({"global": Deny("global"), "llm:a": Allow(force=True)}, None),
    ],
)
async def test_forced_verdicts_go_down_and_ordinary_ones_come_up(verdicts, denied_by):
    at = {level: [lambda attempt, level=level: verdicts.get(level)] for level in LEVELS}
    engine = Engine({key: Action(policies=at[key]) for key in LEVELS[3:]}, policies=at["global"])
    graph = Graph({"n": Node(lambda step: step.call("llm:a", echo, "ran"), policies=at["node"])}, policies=at["graph"])
    if denied_by is None:
        assert (await engine.run(graph)).output == "ran"
    else:
        with pytest.raises(DeniedError) as caught:
            await engine.run(graph)
        assert (caught.value.reason, caught.value.key, caught.value.node) == (denied_by, "llm:a", "n")


async def test_a_policy_sees_the_whole_attempt_and_cannot_lift_a_limit(clock):
    seen = []
    engine = Engine(
        policies=[lambda attempt: seen.append(attempt) or Allow(force=True), Limit("calls", 2)], clock=clock
    )

    async def node(step):
        for key in "abc":
            await step.call(key, echo, value=1)

    with pytest.raises(LimitExceededError):
        await engine.run(Graph({"n": node}))
    assert (seen[1].key, seen[1].kwargs, seen[1].history, seen[1].node, seen[1].time) == (
        "b",
        {"value": 1},
        ("a",),
        "n",
        clock.time,
    )
    with pytest.raises(UsageError, match="returned False"):
        await Engine(policies=[lambda attempt: False]).call("a", echo)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Limit("calls", -1),
        lambda: Limit("cost", float("nan")),
        lambda: Limit("calls", 1, window="daily"),
        lambda: Limit("timeout", 1),
        lambda: Limit("cost", 1, raisable_by=["cfo"]),
        lambda: Retries(1, backoff="slow"),
        lambda: Engine(policies=[echo]),
        lambda: Engine({"a": [Limit("calls", 1)]}),
        lambda: Engine().subscribe(echo),
    ],
)
def test_a_bad_declaration_fails_at_once(make):
    with pytest.raises(UsageError):
        make()


@pytest.mark.parametrize(
    ("window", "span"),
    [
        ("minute", 60),
        ("hour", 3600),
        ("day", 86400),
        ("week", 604800),
        ("month", 2592000),
        (8, 8),
        (timedelta(minutes=2), 120),
    ],
)
async def test_a_window_slides(clock, window, span):
    engine = Engine(policies=[Limit("calls", 2, window=window)], clock=clock)
    counts = []
    for wait, times in ((0, 1), (span / 2, 2), (span / 2 - 1, 1), (1, 2)):
        clock.time += wait
        counts.append(await allowed(engine, "a", times))
    assert counts == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("window", "on_graph", "expected"), [("graph", False, 6), ("graph", True, 2), ("invocation", False, 2)]
)
async def test_windows_of_one_graph_run_or_one_invocation(window, on_graph, expected):
    limits = [Limit("calls", 2, window=window)]
    engine = Engine(policies=[] if on_graph else limits)
    inner = Graph({"n": lambda step: allowed(step, "a", 5)})
    graph = Graph({"each": Map(inner)}, policies=limits if on_graph else [])
    assert [sum((await engine.run(graph, range(3))).output) for _ in range(2)] == [expected] * 2


async def test_concurrent_branches_cannot_slip_past_a_limit_on_calls(clock):
    engine = Engine({"slow": Action(clock.sleep, policies=[Limit("calls", 5)])}, clock=clock)
    await asyncio.gather(*(engine.call("slow", 1) for _ in range(50)), return_exceptions=True)
    assert len(clock.slept) == 5


async def test_cost_context_and_custom_counters_with_their_breakdown():
    limits = [
        Limit("cost", 5),
        Limit("context", 10**7),
        Limit("letters", 99, measure=lambda response: len(response.message.content)),
    ]
    engine = Engine({"llm": Action(policies=limits)})

    async def node(step):
        for _ in range(2):
            await step.call("llm:x", echo, costing("four", 1_000_000))
        return [(counter.kind, counter.used, counter.breakdown) for counter in step.counters("llm:x")]

    assert (await engine.run(Graph({"n": node}))).output == [
        ("cost", 5, {"input": 5, "output": 0}),
        ("context", 2_000_000, {"input": 2_000_000, "output": 0}),
        ("letters", 8, {}),
    ]
    with pytest.raises(LimitExceededError, match="action:llm/cost: 5 used of 5") as caught:
        await engine.call("llm", echo)
    assert (caught.value.counter.used, caught.value.counter.max) == (5, 5)
    with pytest.warns(TapesealWarning, match="Give it measure="):
        await Engine({"api": Action(echo, policies=[Limit("cost", 1)])}).call("api")


async def test_ten_dimes_are_a_dollar():
    engine = Engine(policies=[Limit("cost", 1, measure=lambda _: 0.1)])
    assert sum([await allowed(engine, "a", 1) for _ in range(12)]) == 10


async def test_counters_and_raised_limits_survive_a_restart(clock):
    def start():
        limit = Limit("calls", 1, window="hour", raisable_by={"ops": 2})
        return Engine(
            {"a": Action(echo, policies=[limit])}, on_interrupt=lambda _: Decision.raise_limit(2, by="ops"), clock=clock
        )

    first, second = start(), start()
    await first.call("a"), await first.call("a")
    second.restore(json.loads(json.dumps(first.snapshot())))
    assert [(counter.used, counter.max, counter.original_max) for counter in second.counters()] == [(2, 2, 1)]
    for damaged in (
        {},
        {"version": 2},
        {"version": 1, "counters": {"a": {"opened": "x", "raisedTo": 0, "totals": {}, "entries": []}}},
    ):
        with pytest.raises(UsageError):
            second.restore(damaged)
    clock.time += 3600
    assert second.counters()[0].used == 0


async def test_a_sync_handler_that_takes_a_moment_is_waited_for(clock):
    def decide(question):
        time.sleep(0.05)
        return Decision.raise_limit(2, by="ops")

    limit = Limit("calls", 1, window="hour", raisable_by={"ops": 2})
    engine = Engine({"a": Action(echo, policies=[limit])}, on_interrupt=decide, clock=clock)
    await engine.call("a"), await engine.call("a")
    assert (engine.counters()[0].max, clock.elapsed) == (2, 0)


async def test_a_frozen_snapshot_still_restores(clock):
    engine = Engine({"a": Action(policies=[Limit("cost", 1, window="day")])}, clock=clock)
    saved = {"opened": 1.0, "raisedTo": 3, "totals": {"x": 2}, "entries": [[999_999.0, {"x": 2}]]}
    engine.restore({"version": 1, "counters": {"action:a/cost/day": saved}})
    assert [(counter.breakdown, counter.max) for counter in engine.counters("a")] == [({"x": 2}, 3)]


@pytest.mark.parametrize(
    ("backoff", "waits"),
    [(0, []), (0.5, [0.5] * 3), ("exponential", [1, 2, 4]), (lambda attempt: 10 + attempt, [10, 11, 12])],
)
async def test_retries_back_off_and_every_attempt_is_a_call_but_one_round(clock, backoff, waits):
    async def fail():
        raise OSError

    engine = Engine(
        {"llm": Action(fail, policies=[Retries(3, backoff=backoff), Limit("calls", 9), Limit("rounds", 1)])},
        policies=[Retries(9)],
        clock=clock,
    )
    with pytest.raises(OSError):
        await engine.call("llm")
    assert (clock.slept, [counter.used for counter in engine.counters()]) == (waits, [4, 1])
    with pytest.raises(LimitExceededError, match="rounds"):
        await engine.call("llm")


async def test_retries_honour_retry_after_and_give_up_on_a_bad_key(clock):
    errors = [ProviderError(status=429, retry_after=7), ProviderError(status=401), ProviderError(status=500)]

    async def fail():
        raise errors.pop(0)

    with pytest.raises(ProviderError):
        await Engine(policies=[Retries(5, backoff=1)], clock=clock).call("a", fail)
    assert (clock.slept, len(errors)) == ([7], 1)


async def test_the_shortest_timeout_bounds_each_attempt(clock):
    engine = Engine(
        {"a": Action(clock.sleep, policies=[Timeout(45), Retries(1)])},
        policies=[Timeout(10), Timeout(1, key="b")],
        clock=clock,
    )
    await engine.call("a", 9)
    with pytest.raises(ActionTimeoutError, match="a took longer than 10 s"):
        await engine.call("a", 11)
    assert clock.elapsed == 29


def needs_approval(attempt):
    return None if attempt.approved else Interrupt({"amount": attempt.args[0]})


@pytest.mark.parametrize(
    ("decision", "expected"),
    [
        (Decision.retry(), 5),
        (Decision.result("instead"), "instead"),
        (Decision.deny("no"), "no"),
        (Decision.raise_limit(9, by="x"), "no spent limit"),
    ],
)
async def test_each_answer_to_an_interrupt(decision, expected):
    async def handler(question):
        assert (question.key, question.payload) == ("pay", {"amount": 5})
        return await question.call("human", echo, decision)

    engine = Engine({"pay": Action(echo, policies=[needs_approval])}, on_interrupt=handler)
    if decision.kind in ("retry", "result"):
        assert await engine.call("pay", 5) == expected
    else:
        with pytest.raises(DeniedError, match=expected):
            await engine.call("pay", 5)


async def test_an_interrupt_that_nobody_settles_is_a_denial(clock):
    async def slow(question):
        await clock.sleep(1000)

    for handler, said in ((None, "no on_interrupt"), (slow, "within 120 s"), (lambda _: Decision.retry(), "100 times")):
        with pytest.raises(DeniedError, match=said):
            await Engine(
                policies=[lambda _: Interrupt()], on_interrupt=handler, clock=clock if handler is slow else None
            ).call("a", echo)
    assert clock.elapsed == 120


@pytest.mark.parametrize(
    ("to", "by", "refusal"),
    [
        (5, "lead", None),
        (6, "lead", "as far as 6"),
        (10**6, "cfo", None),
        (2, "bot", None),
        (3, "bot", "as far as 3"),
        (2, "intern", "'intern' may not"),
        (1, "cfo", "not above"),
        (float("inf"), "cfo", "not above"),
    ],
)
async def test_who_may_raise_a_limit_and_how_far(to, by, refusal):
    limit = Limit("calls", 1, raisable_by={"lead": 5, "cfo": True, "bot": lambda wanted, used, cap: wanted <= 2 * cap})
    engine = Engine(
        {"a": Action(echo, policies=[limit])}, on_interrupt=lambda question: Decision.raise_limit(to, by=by)
    )
    await engine.call("a")
    if refusal is None:
        await engine.call("a")
    else:
        with pytest.raises(DeniedError, match=refusal):
            await engine.call("a")
    assert engine.counters()[0].max == (1 if refusal else to)


async def test_branches_at_one_limit_ask_one_question(clock):
    questions = []

    async def handler(question):
        questions.append(question.limit.used)
        await clock.sleep(1)
        return Decision.raise_limit(10, by="ops")

    engine = Engine(policies=[Limit("calls", 1, raisable_by={"ops": 10})], on_interrupt=handler, clock=clock)
    assert (await allowed(engine, "a", 10), questions) == (10, [1])


async def test_one_stream_tells_it_all_and_a_broken_subscriber_changes_nothing(clock, caplog):
    limit = Limit("calls", 0, raisable_by={"ops": 1})
    engine = Engine(
        {"a": Action(echo, policies=[limit]), "b": Action(echo, policies=[lambda _: Deny()])},
        on_interrupt=lambda _: Decision.raise_limit(1, by="ops"),
    )

    async def node(step):
        await step.call("a", "private")
        step.emit("mine", count=1)
        await step.call("b")

    heard = []
    engine.subscribe(lambda event: 1 / 0)
    unsubscribe = engine.subscribe(heard.append)
    with engine.events() as stream, pytest.raises(DeniedError):
        await engine.run(Graph({"n": node}))
    unsubscribe()
    await engine.call("c", echo)
    assert [event async for event in stream] == heard
    assert " ".join(event.name for event in heard) == (
        "graph.start node.start limit.exceeded interrupt.start interrupt.end limit.raised action.start action.end "
        "limit.checked x.mine action.denied node.error graph.error"
    )
    assert [event.stamp for event in heard] == sorted({event.stamp for event in heard})
    assert (len({(event.invocation_id, event.graph_id) for event in heard}), heard[2].node) == (1, "n")
    assert ("private" in str(heard), "ZeroDivisionError" in caplog.text) == (False, True)


async def test_a_sync_action_that_raises_stop_iteration_fails_and_does_not_hang():
    with pytest.raises(RuntimeError, match="StopIteration"):
        await asyncio.wait_for(Engine().call("api", lambda: next(iter(()))), 10)


async def test_many_sync_actions_run_at_once():
    engine, barrier = Engine(), threading.Barrier(40, timeout=10)
    assert sorted(await asyncio.gather(*(engine.call("api", barrier.wait) for _ in range(40)))) == list(range(40))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Limit("tokens", 2), "would count nothing"),
        (lambda: Limit("calls", 2, key="llm:*"), "covers all under it"),
        (lambda: Timeout(2, key="llm:"), "joined by colons"),
        (lambda: Retries(2, key="*"), "joined by colons"),
        (lambda: Limit("calls", 2, raisable_by={"lead": "50"}), "the ceiling of lead"),
    ],
)
def test_a_rule_that_could_never_apply_is_refused(make, said):
    with pytest.raises(UsageError, match=said):
        make()


async def test_cost_and_context_read_an_sdks_answer(client):
    engine = Engine(policies=[Limit("cost", 1, key="llm"), Limit("context", 999, key="llm")])
    answer = await engine.call("llm", client.chat.completions.create, model="gpt-4o", messages=[user("Hi")])
    cost, context = engine.counters()
    assert cost.used > 0 and context.used == answer.usage.total_tokens
    with pytest.warns(TapesealWarning, match="cannot read str"):
        await engine.call("llm", str)


async def test_a_handler_may_act_although_the_limit_is_spent():
    async def approve(question):
        return Decision.raise_limit(await question.call("ask", lambda: 5), by="lead")

    engine = Engine(policies=[Limit("calls", 0, raisable_by={"lead": 5})], on_interrupt=approve, interrupt_timeout=5)
    assert await engine.call("api", lambda: "ran") == "ran"


async def test_branches_share_a_denial():
    asked = []

    async def refuse(question):
        asked.append(await asyncio.sleep(0))
        return Decision.deny("no more")

    engine = Engine(policies=[Limit("calls", 0, raisable_by={"lead": 5})], on_interrupt=refuse)
    errors = await asyncio.gather(*(engine.call("api", str) for _ in range(5)), return_exceptions=True)
    assert (len(asked), [error.reason for error in errors]) == (1, ["no more"] * 5)
