"""The loop, budgets, plans and the lifecycle."""

import asyncio
import threading

import pytest

from support.runs import answer, call, costing
from tapeseal import Message, ToolCall, Usage
from tapeseal.errors import DeniedError, LimitExceededError, ProviderError, ToolArgumentError, ToolError, UsageError
from tapeseal.providers import EchoProvider, ScriptedProvider
from tapeseal.runtime import (
    Action,
    Agent,
    Budget,
    Deny,
    Edge,
    Engine,
    Graph,
    Limit,
    Map,
    Plan,
    Retries,
    Runtime,
    ToolContext,
    tool,
)


@tool
async def ping() -> str:
    return "pong"


def agent(*steps, name="a", tools=(ping,), **options):
    return Agent(name, provider=ScriptedProvider(steps), tools=tools, **options)


def heard(agent):
    """The tool results in the model's last request."""
    return [message.content for message in agent.provider.requests[-1].messages if message.role == "tool"]


async def test_the_simple_case():
    helper = agent(call("ping"), "Done", system_prompt="Be brief")
    result = await Runtime([helper, agent(name="unused")]).run("Go")
    assert (result.answer, result.budget_exhausted, heard(helper)) == ("Done", None, ["pong"])
    assert result.trace.names() == ["agent.llm.turn", "agent.tool.invoke", "agent.llm.turn"]
    assert [message.role for message in helper.provider.requests[1].messages] == ["system", "user", "assistant", "tool"]
    assert result.memory.shared == {"agent:a:answer": "Done"}


async def test_a_run_takes_messages_and_run_sync_says_what_to_call_inside_a_loop():
    runtime = Runtime([Agent("a", provider=EchoProvider(), tools=[])])
    talk = [
        Message(role="user", content="Hi"),
        {"role": "assistant", "content": "Yes?"},
        {"role": "user", "content": "Help"},
    ]
    assert (await asyncio.to_thread(runtime.run_sync, talk)).answer == "received: Help"
    with pytest.raises(UsageError, match="await runtime.run"):
        runtime.run_sync("Hi")
    for goal in ([], [1], None):
        with pytest.raises(UsageError, match="goal"):
            await runtime.run(goal)


async def test_parallel_calls_run_together_and_report_in_call_order():
    second_done = threading.Event()

    def first():
        return second_done.wait(10)

    async def second():
        second_done.set()
        return "quick"

    helper = agent([call("first"), call("second")], "Done", tools=[first, second])
    result = await Runtime([helper]).run("Go")
    assert (heard(helper), [event.data.get("tool") for event in result.trace[1:3]]) == (
        ["true", "quick"],
        ["first", "second"],
    )


BIG = answer("so far", [call("ping")], model="gpt-4o", usage=Usage(input_tokens=400_000, output_tokens=0))


@pytest.mark.parametrize(
    ("budget", "step", "reason", "turns", "tools"),
    [
        (None, call("ping"), "turns", 50, 50),
        (None, [call("ping")] * 7, "tool_calls", 29, 200),
        (Budget(max_turns=2), BIG, "turns", 2, 2),
        (Budget(max_tokens=500_000), BIG, "tokens", 2, 1),
        (Budget(max_cost_usd=2.5), BIG, "cost", 3, 2),
        (Budget(missing_usage="fail-closed"), call("ping"), "usage_unavailable", 1, 0),
    ],
)
async def test_a_spent_budget_ends_that_agent_and_the_plan_goes_on(budget, step, reason, turns, tools):
    runtime = Runtime([agent(*[step] * 120, budget=budget), agent("Over to me", "Again", name="b")])
    for expected in ("Over to me", "Again"):  # Each run has the whole budget.
        result = await runtime.run("Go", plan=Plan("a", [("a", "b")]))
        spent = result.agents[0].spent
        assert (result.answer, result.budget_exhausted, spent.turns, spent.tool_calls) == (
            expected,
            reason,
            turns,
            tools,
        )
        assert result.trace.names()[-3:] == ["agent.budget.exhausted", "agent.handoff.transition", "agent.llm.turn"]
        assert result.agents[0].answer == ("so far" if step is BIG else "")


async def test_wall_time_and_the_cap_on_output(clock):
    async def slow():
        await clock.sleep(20)

    helper = agent(*[call("slow")] * 9, tools=[slow], budget=Budget(timeout=30, max_output_tokens=64))
    result = await Runtime([helper], engine=Engine(clock=clock)).run("Go")
    assert (result.budget_exhausted, [request.max_output_tokens for request in helper.provider.requests]) == (
        "timeout",
        [64, 64],
    )


async def test_the_engines_policies_and_limits_reach_agents():
    actions = {
        "llm:scripted": Action(policies=[Retries(1), Limit("cost", 2)]),
        "tool:ping": Action(policies=[lambda _: Deny("closed")]),
    }
    helper = agent(ProviderError(status=500), call("ping"), costing("Done", 1_000_000))
    runtime = Runtime([helper], engine=Engine(actions))
    result = await runtime.run("Go")
    assert (heard(helper), result.trace[1].data["reason"], result.agents[0].spent.turns) == (
        ["tool unavailable"],
        "closed",
        3,
    )
    with pytest.raises(LimitExceededError, match="llm:scripted/cost"):
        await runtime.run("Again")
    with pytest.raises(DeniedError):
        await Runtime([agent("Hi", policies=[lambda _: Deny()])]).run("Go")


async def test_an_agent_is_a_node_of_any_graph():
    each = Map(Graph({"echo": Agent("a", provider=EchoProvider(), tools=[], budget=Budget(max_turns=1))}))
    assert (await Engine().run(Graph({"each": each}), ["x", {"y": 1}])).output == ["received: x", 'received: {"y":1}']


def broken():
    raise OSError("disk 7 is full")


async def test_what_follows_when_a_tool_raises():
    told, quiet, fixed = (
        agent(call("broken"), "Sorry", tools=[broken], on_tool_error=mode, error_answer="Later")
        for mode in ("tell", "synthesize", "answer")
    )
    results = [await Runtime([one]).run("Go") for one in (told, quiet, fixed)]
    assert [(result.answer, result.trace[1].data["error"]) for result in results] == [("Sorry", "OSError")] * 2 + [
        ("Later", "OSError")
    ]
    assert (heard(told), len(fixed.provider.requests)) == (["disk 7 is full"], 1)
    assert [word for word in ("disk", "broken", "OSError") if word in repr(quiet.provider.requests[1])] == []
    with pytest.raises(ToolError, match="broken raised OSError") as caught:
        await Runtime([agent(call("broken"), tools=[broken], on_tool_error="raise")]).run("Go")
    assert isinstance(caught.value.__cause__, OSError)


async def test_a_tool_can_keep_its_reason_from_the_model():
    def guarded():
        raise ToolArgumentError("the password was wrong")

    helper = agent(call("guarded"), "Sorry", tools=[guarded], on_tool_error="raise")
    result = await Runtime([helper]).run("Go")
    assert (heard(helper), result.trace[1].data["reason"]) == (["tool unavailable"], "the password was wrong")


@pytest.mark.parametrize("failure", [ProviderError(status=500), answer(error="overloaded")])
async def test_a_providers_failure_is_traced_and_raised(failure):
    runtime = Runtime([agent(failure)])
    with pytest.raises(ProviderError):
        await runtime.run("Go")
    assert runtime.last_trace.names() == ["agent.llm.error"]


@pytest.mark.parametrize("waiting", ["model", "async tool", "sync tool"])
async def test_cancellation_reaches_whatever_is_running(waiting):
    started, stopped = threading.Event(), threading.Event()

    async def forever(request=None):
        started.set()
        try:
            await asyncio.Event().wait()
        finally:
            stopped.set()

    def watching(given: ToolContext):
        started.set()
        if given.cancelled.wait(10):
            stopped.set()

    helper = agent(call("wait"), tools=[tool(forever if waiting == "async tool" else watching, name="wait")])
    if waiting == "model":
        helper.provider.turn = forever
    task = asyncio.create_task(Runtime([helper]).run("Go"))
    await asyncio.to_thread(started.wait, 10)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert await asyncio.to_thread(stopped.wait, 5)


async def test_closing_closes_every_provider_once_and_traces_a_failure():
    closed = []

    class Closing(EchoProvider):
        async def aclose(self):
            closed.append(self)
            raise OSError

    one, two = Closing(), Closing()
    async with Runtime(
        [Agent(name, provider=provider, tools=[]) for name, provider in zip("abc", (one, one, two), strict=True)]
    ) as runtime:
        pass
    await runtime.aclose()
    assert (len(closed), [(event.name, event.capability) for event in runtime.last_trace]) == (
        2,
        [("agent.provider.destroy.failed", "agent")] * 2,
    )
    with pytest.raises(UsageError, match="closed"):
        await runtime.run("Go")


@pytest.mark.parametrize(
    ("routed", "path"),
    [("ask a specialist", ["router", "specialist", "actor"]), ("no idea", ["router", "fallback", "actor"])],
)
async def test_the_first_matching_edge_fires_and_a_diamond_is_no_cycle(routed, path):
    agents = [
        agent(routed, name="router"),
        *(agent(f"by {name}", name=name) for name in ("specialist", "fallback", "actor", "never")),
    ]
    edges = [
        Edge("router", "specialist", when=lambda said: "specialist" in said),
        Edge("router", "fallback"),
        ("specialist", "actor"),
        ("fallback", "actor"),
        ("actor", "never"),
    ]
    result = await Runtime(agents).run("Go", plan=Plan(entry="router", edges=edges, exits=["actor"], max_visits=1))
    assert ([visit.agent for visit in result.agents], result.answer) == (path, "by actor")
    goal, handed = agents[3].provider.requests[0].messages
    assert (goal.content, handed.content.endswith(f"by {path[1]}"), len(result.memory.shared)) == ("Go", True, 3)


@pytest.mark.parametrize(("options", "visits"), [({}, 16), ({"max_visits": 2}, 4)])
async def test_a_true_cycle_stops_at_the_cap(options, visits):
    runtime = Runtime([Agent(name, provider=EchoProvider(), tools=[]) for name in "ab"])
    result = await runtime.run("Go", plan=Plan("a", [("a", "b"), ("b", "a")], **options))
    assert (len(result.agents), result.trace[-1].name, result.trace[-1].capability) == (
        visits,
        "agent.handoff.cycle",
        "agent:control",
    )


async def test_a_plan_follows_its_answers_through_tangled_loops_on_one_budget():
    route = "abcbacabd"
    agents = [
        agent(*(route[at + 1] if at < 8 else "end" for at in range(9) if route[at] == name), name=name)
        for name in "abcd"
    ]
    edges = [Edge(source, target, when=target.__eq__) for source in "abc" for target in "abcd"]
    result = await Runtime(agents).run("Go", plan=Plan("a", edges))
    assert ("".join(visit.agent for visit in result.agents), result.agents[-2].spent.turns) == (route, 3)


async def test_mistakes_show_before_any_turn():
    for make, said in [
        (lambda: Runtime([]), "one or more"),
        (lambda: Runtime([agent(), agent()]), "same name"),
        (lambda: Agent("a", provider=object()), "not a provider"),
        (lambda: agent(on_tool_error="ignore"), "on_tool_error"),
    ]:
        with pytest.raises(UsageError, match=said):
            make()
    with pytest.raises(UsageError, match="the plan names 'b'"):
        await Runtime([agent()]).run("Go", plan=Plan("a", [("a", "b")]))


async def test_a_visit_with_no_budget_left_keeps_the_agents_last_answer():
    agent = Agent("a", provider=ScriptedProvider(["first"]), tools=[], budget=Budget(max_turns=1))
    result = await Runtime([agent]).run("Go", plan=Plan("a", [("a", "a")], max_visits=2))
    assert [(visit.answer, visit.budget_exhausted) for visit in result.agents] == [("first", None), ("first", "turns")]


async def test_a_method_can_be_a_tool():
    class Shop:
        stock = 7

        @tool(description="How many are left")
        def left(self, item: str) -> str:
            return f"{self.stock} {item}"

    script = ScriptedProvider([ToolCall(name="left", arguments={"item": "hats"}), "Done"])
    result = await Runtime([Agent("a", provider=script, tools=[Shop().left])]).run("Go")
    assert result.agents[0].messages[2].content == Shop().left("hats") == "7 hats"
    assert script.requests[0].tools[0].parameters["required"] == ["item"]
