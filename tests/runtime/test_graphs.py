import asyncio
from itertools import pairwise

import pytest

from tapeseal.errors import DeniedError, UsageError
from tapeseal.runtime import Decision, Edge, Engine, Graph, Map, Node, max_cycles, max_depth, max_loops


def name(step):
    return step.name


def more(step):
    return step.value + 1


async def test_branches_run_side_by_side_and_a_join_waits_for_all(clock):
    def after(seconds):
        async def node(step):
            await step.sleep(seconds)
            return clock.elapsed

        return node

    nodes = {
        "start": name,
        "slow": after(5),
        "quick": after(1),
        "next": after(1),
        "join": lambda step: (step.input, step.value, list(step.outputs)),
    }
    edges = [("start", "slow"), ("start", "quick"), ("quick", "next"), ("slow", "join"), ("next", "join")]
    result = await Engine(clock=clock).run(Graph(nodes, edges), "in")
    assert result.output == ("in", {"slow": 5, "next": 2}, ["start", "slow", "quick", "next"])


async def test_a_node_does_not_see_a_parallel_branch():
    result = await Engine().run(Graph({"a": name, "b": name, "c": lambda step: step.outputs}, [("b", "c")]))
    assert result.output == {"a": "a", "c": {"b": "b"}}


@pytest.mark.parametrize(("number", "ran"), [(1, ["in", "odd", "after", "end"]), (2, ["in", "even", "end"])])
async def test_conditional_edges_skip_a_branch_and_its_join_still_runs(number, ran):
    nodes = {"in": lambda step: step.input, **dict.fromkeys(["odd", "after", "even", "end"], name)}
    edges = [
        Edge("in", "odd", when=lambda n: n % 2),
        Edge("in", "even", when=lambda n: not n % 2),
        ("odd", "after"),
        ("after", "end"),
        ("even", "end"),
    ]
    assert list((await Engine().run(Graph(nodes, edges), number)).outputs) == ran


@pytest.mark.parametrize(
    ("goal", "bound", "expected", "exhausted"), [(6, None, 7, False), (99, None, 17, True), (99, 2, 5, True)]
)
async def test_a_loop_runs_in_bounded_rounds_and_what_follows_runs_once(goal, bound, expected, exhausted):
    after = []
    nodes = {"write": more, "check": more, "publish": lambda step: after.append(step.value) or step.value + 1}
    edges = [
        ("write", "check"),
        Edge("check", "write", when=lambda n: n < goal, max_rounds=bound),
        ("check", "publish"),
    ]
    result = await Engine().run(Graph(nodes, edges), 0)
    assert (result.output, result.rounds_exhausted, len(after)) == (expected, exhausted, 1)


async def test_a_mixed_graph_with_branches_inside_a_loop():
    rounds = []

    def head(step):
        rounds.append((step.round, list(step.upstream), list(step.outputs)))
        return step.round

    nodes = {
        "load": name,
        "head": head,
        "a": more,
        "b": more,
        "tail": lambda step: sum(step.value.values()),
        "side": name,
        "end": lambda step: step.value,
    }
    edges = [
        ("load", "head"),
        ("head", "a"),
        ("head", "b"),
        ("a", "tail"),
        ("b", "tail"),
        Edge("tail", "head", when=lambda n: n < 4),
        ("tail", "end"),
        ("side", "end"),
    ]
    assert (await Engine().run(Graph(nodes, edges))).output == {"tail": 4, "side": "side"}
    assert rounds == [(0, ["load"], ["load"]), (1, ["tail"], ["load", "head", "a", "b", "tail"])]


async def test_a_self_loop_and_a_very_long_chain():
    assert (await Engine().run(Graph({"a": more}, [("a", "a")], max_rounds=3), 0)).output == 3
    names = [str(number) for number in range(1500)]
    assert (await Engine().run(Graph(dict.fromkeys(names, more), pairwise(names)), 0)).output == 1500


async def test_a_graph_mapped_over_a_list_keeps_its_order_and_its_bound(clock):
    async def slow(step):
        await step.sleep(step.input)
        return step.input, [visit.node for visit in step.ancestry]

    each = Map(Graph({"slow": slow}), over="items", concurrency=2)
    graph = Graph({"list": lambda step: {"items": step.input}, "each": each}, [("list", "each")])
    result = await Engine(clock=clock).run(graph, [3, 1, 1, 2])
    assert (result.output, clock.elapsed) == ([(n, ["each", "slow"]) for n in (3, 1, 1, 2)], 4)
    assert (await Engine().run(graph, [])).output == []
    with pytest.raises(UsageError, match="maps over a list, but got str"):
        await Engine().run(graph, "abc")


async def test_nested_graphs_awaited_and_in_the_background(clock):
    log = []

    async def later(step):
        await step.sleep(5)
        log.append("background")
        raise OSError

    async def outer(step):
        step.spawn(Graph({"later": later}))
        log.append("outer")
        return (await step.run(Graph({"inner": Graph({"innermost": more})}), 1)).output

    engine = Engine(clock=clock)
    engine.subscribe(lambda event: event.name == "graph.error" and log.append(event.data["error"]))
    assert ((await engine.run(Graph({"outer": outer}))).output, log) == (2, ["outer", "background", "OSError"])


async def test_a_node_can_ask_for_itself():
    engine = Engine(on_interrupt=lambda question: Decision.result(question.payload * 2))
    assert (await engine.run(Graph({"n": lambda step: step.interrupt(21)}))).output.value == 42


@pytest.mark.parametrize(
    ("policies", "visits"),
    [([max_cycles(0)], 1), ([max_cycles(2)], 3), ([max_cycles(0), max_loops("n", 3)], 4), ([max_depth(1)], None)],
)
@pytest.mark.parametrize("by", ["back edge", "recursion"])
async def test_ready_made_caps(policies, visits, by):
    seen = []

    async def node(step):
        seen.append(step)
        return by == "recursion" and await step.run(graph)

    graph = Graph({"n": node}, [("n", "n")] if by == "back edge" else [])
    if (visits, by) == (None, "back edge"):
        assert (await Engine(policies=policies).run(graph)).rounds_exhausted
        return
    with pytest.raises(DeniedError, match="node:n was denied"):
        await Engine(policies=policies).run(graph)
    assert len(seen) == (visits or 2)


async def test_an_exemption_from_cycles_is_none_from_depth_and_recursion_always_ends():
    graph = Graph({"n": Node(lambda step: step.run(graph), policies=[max_loops("n", 999)])})
    for policies, said in (([max_depth(3)], "deeper than 3"), ([], "deeper than 50")):
        with pytest.raises(DeniedError, match=said):
            await Engine(policies=policies).run(graph)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Graph({}), "needs its nodes"),
        (lambda: Graph({"a": 1}), "not a function"),
        (lambda: Graph({"a": name}, [("a", "b")]), "no node 'b'"),
        (lambda: Graph({"a": name}, ["a"]), "an edge is"),
        (lambda: Graph({"a": name, "b": name}, entry="a"), "never reach b"),
        (lambda: Graph(dict.fromkeys("abc", name), [("b", "c"), ("c", "b")]), "never reach b, c"),
        (lambda: Graph({"a": name, "b": name}, [Edge("a", "b", max_rounds=2)]), "closes no loop"),
        (lambda: Graph({"a": name}, max_rounds=0), "from 1 up"),
        (lambda: Edge("a", "b", when=asyncio.sleep), "plain function"),
        (lambda: Map(name), "takes a Graph"),
    ],
)
def test_a_bad_graph_fails_at_construction(make, said):
    with pytest.raises(UsageError, match=said):
        make()


@pytest.mark.parametrize("ending", ["cancelled", "failed"])
async def test_whatever_a_run_started_ends_with_it(ending):
    started, cleaned, all_waiting = [], [], asyncio.Event()

    async def forever():
        started.append(1)
        if len(started) == 5:
            all_waiting.set()
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            cleaned.append(1)

    async def spawner(step):
        step.spawn(leaf)
        await all_waiting.wait()
        if ending == "failed":
            raise KeyError("mine")

    leaf = Graph({"wait": lambda step: step.call("a", forever)})
    task = asyncio.create_task(Engine().run(Graph({"each": Map(leaf), "nested": leaf, "spawner": spawner}), range(3)))
    await all_waiting.wait()
    if ending == "cancelled":
        task.cancel()
    with pytest.raises(asyncio.CancelledError if ending == "cancelled" else KeyError):
        await task
    assert len(cleaned) == 5
