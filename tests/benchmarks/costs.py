"""Start-up, the gate, and the agent loop."""

import asyncio
import os
import resource
import subprocess
import sys
from functools import partial
from hashlib import sha256

import openai
import orjson
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from harness import cpu, header, medians, row, verdict
from tapeseal import ToolCall, use_cassette
from tapeseal.cli import main
from tapeseal.providers import ScriptedProvider
from tapeseal.runtime import Agent, Budget, Runtime
from workloads import conversation

TURNS = 100


def child_cpu(folder, *arguments):
    # As a user has it: with compiled files kept, and no other plugin.
    environment = os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "compiled"),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], cwd=folder / "plain", env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def signed_copies(url, folder, count):
    one, suite = folder / "ten-turns.json", folder / f"suite-{count}"
    with use_cassette(one, mode="rerecord", sign=folder / "key"):
        conversation(10, openai.OpenAI(base_url=url, api_key="unused"))
    suite.mkdir(exist_ok=True)
    for number in range(count):
        (suite / f"{number}.json").write_bytes(one.read_bytes())
    return suite


def command(*arguments, expect=0):
    """In this process, so that start-up does not count."""
    from click.testing import CliRunner

    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output


def least_gate(suite):
    key = Ed25519PrivateKey.generate()
    public, signature = key.public_key(), key.sign(b"x")
    for path in suite.iterdir():
        sha256(orjson.dumps(orjson.loads(path.read_bytes()), option=orjson.OPT_SORT_KEYS)).digest()
        public.verify(signature, b"x")


def lookup(number: int) -> str:
    return f"order {number} was refunded"


async def lookup_async(number: int) -> str:
    return lookup(number)


def our_loop(path, mode, key):
    script = ScriptedProvider(
        [*(ToolCall(name="lookup_async", arguments={"number": n}) for n in range(TURNS - 1)), "Done"]
    )
    runtime = Runtime([Agent("a", provider=script, tools=[lookup_async], budget=Budget(max_turns=TURNS))])

    def run():
        with use_cassette(path, mode=mode, sign=key, trust=key.with_suffix(".pub")):
            assert runtime.run_sync("Go").answer == "Done"

    return cpu(run)


def their_loop():
    os.environ["PYDANTIC_AI_NO_VERSION_CHECK"] = "1"
    import pydantic_ai as ai
    from pydantic_ai.models.function import FunctionModel

    async def model(messages, info):
        turn = len(messages) // 2
        return ai.ModelResponse(
            [ai.ToolCallPart("lookup_async", {"number": turn}) if turn < TURNS - 1 else ai.TextPart("Done")]
        )

    agent = ai.Agent(FunctionModel(model), tools=[lookup_async])
    return cpu(asyncio.run, agent.run("Go", usage_limits=ai.UsageLimits(request_limit=TURNS)))


def run(url, folder, rounds):
    header("Work", "Tapeseal", "Against", "Result", "Target")
    (folder / "plain").mkdir()
    (folder / "plain/test_plain.py").write_text("def test_plain():\n    assert 1 + 1 == 2\n")
    starts = [
        ("A pytest run with no tape, ms", ["-m", "pytest", "-p", "pytest_tapeseal"], ["-m", "pytest"], 10),
        ("`tapeseal --help`, ms", ["-m", "tapeseal", "--help"], ["-c", "pass"], 150),
    ]
    for title, ours, bare, target in starts:
        times = medians({1: partial(child_cpu, folder, *ours), 0: partial(child_cpu, folder, *bare)}, rounds * 20)
        more = 1000 * (times[1] - times[0])
        row(title, 1000 * times[1], 1000 * times[0], f"{more:.0f} more", verdict(more, target))

    suite, path = signed_copies(url, folder, 1000), folder / "loop.json"
    our_loop(path, "rerecord", folder / "key")
    pairs = [
        (
            "The gate on 1,000 cassettes, ms",
            partial(cpu, command, "gate", suite, "--trust", folder / "key.pub"),
            partial(cpu, least_gate, suite),
            5,
        ),
        ("A replayed 100-turn tool loop, ms", partial(our_loop, path, "replay", folder / "key"), their_loop, 0.1),
    ]
    for title, ours, other, target in pairs:
        times = medians({1: ours, 0: other}, rounds)
        row(
            title,
            round(1000 * times[1]),
            round(1000 * times[0]),
            f"{times[1] / times[0]:.2f} x",
            verdict(times[1] / times[0], target),
        )
