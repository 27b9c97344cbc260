"""Every Python example in the docs runs. What a page leaves to its reader is supplied here."""

import ast
import asyncio
import inspect
import json
import os
import re
from types import SimpleNamespace

import httpx
import openai
import pytest

import tapeseal
from support.helpers import ROOT, request, scripted
from support.server import Call
from support.tasks import Worker
from tapeseal import runtime
from tapeseal.providers import EchoProvider

EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S), 1)
]


def find_order():
    return "found"


def refund():
    return "refunded"


def model(seen):
    done = [message for message in seen.json.get("messages", ()) if message["role"] == "tool"]
    if seen.json.get("user") == "refunds" and len(done) < 2:
        return Call(("find_order", "refund")[len(done)], {})
    return "It has been refunded in full."


def my_agent(prompt, tools=(find_order, refund)):
    messages = [{"role": "user", "content": prompt}]
    with openai.OpenAI() as client:
        for tool in (*tools, None):
            for _ in range(2):  # The retry that a test of faults is there to prove.
                try:
                    chunks = list(
                        client.chat.completions.create(model="m", messages=messages, user="refunds", stream=True)
                    )
                    break
                except Exception as error:
                    failure = error
            else:
                raise failure
            if tool:
                messages.append({"role": "tool", "tool_call_id": "call_1", "content": tool()})
    return "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)


@pytest.fixture
def names(server, client, key, tmp_path, monkeypatch):
    server.handler = model
    monkeypatch.chdir(tmp_path)
    for vendor in ("OPENAI", "ANTHROPIC"):
        monkeypatch.setenv(f"{vendor}_API_KEY", "unused")
        monkeypatch.setenv(f"{vendor}_BASE_URL", server.url)
    for name in ("old", "new", "baseline"):
        scripted("received: Hello", prompts=["Hello"]).save(f"{name}.json")

    def node(command, env, check):
        httpx.post(f"{env['OPENAI_BASE_URL']}/chat/completions", json={"messages": []}).raise_for_status()

    return {
        **{name: getattr(module, name) for module in (tapeseal, runtime) for name in module.__all__},
        **dict.fromkeys(("fetch_prices", "fetch_news", "ask_someone"), lambda given: given),
        "my_agent": my_agent,
        "find_order": find_order,
        "refund": refund,
        "client": client,
        "os": os,
        "pytest": pytest,
        "subprocess": SimpleNamespace(run=node),
        "engine": runtime.Engine(),
        "write": lambda step: "draft",
        "check": lambda step: {"languages": ["no", "fr"]},
        "needs_work": lambda checked: False,
        "per_language": runtime.Graph({"translate": lambda step: step.value}),
        "result": runtime.Runtime([runtime.Agent("a", provider=EchoProvider())], signing_key=key).run_sync("Hi"),
    }


@pytest.mark.filterwarnings("ignore:.*captured nothing", "ignore:the price of")
@pytest.mark.parametrize("code", EXAMPLES)
def test_it_runs(code, names, server, path):
    code = code.replace("https://api.openai.com", server.url)
    with tapeseal.use_cassette(path, mode="live") as names["tape"]:
        asyncio.run(names["tape"].provider(EchoProvider).turn(request("Hello")))
        awaited = eval(compile(code, "docs", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)
        if awaited:
            asyncio.run(awaited)
    for test in (value for name, value in names.items() if name.startswith("test_")):
        options = next((mark.kwargs for mark in getattr(test, "pytestmark", ())), {})
        for mode in ("record", "replay"):
            with tapeseal.use_cassette(path, mode=mode, **options) as tape:
                test(*[tape] * len(inspect.signature(test).parameters))


def test_the_workers_first_task(launch):
    body = re.search(r"-d '(.*?)'", (ROOT / "docs/worker.md").read_text(), re.S)[1]
    assert Worker(launch("worker", "--port", 0)).run(json.loads(body))[-1]["output"] == "received: Hello"
