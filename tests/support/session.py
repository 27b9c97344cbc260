"""The run behind the frozen cassettes. It uses every part of the format, and must replay for good."""

import json
from pathlib import Path

import httpx
import pytest

from support.helpers import request, user
from support.server import Reply
from tapeseal import ToolCall
from tapeseal.providers import ScriptedProvider

FROZEN = Path(__file__).parents[1] / "cassette/frozen"
LONG = "Tell me about Oslo, é😀. " * 10
ARGUMENTS = {"z": 1.0, "a": [10**30, 1e-7], "$same": " "}


async def play(tape, server, *, respelled=False):
    """`respelled` sends equivalent requests, which match only by their normal form."""
    server.queue(LONG.upper(), "ok", Reply(b"\xff\x00", headers={}))
    first = user([{"type": "text", "text": LONG}] if respelled else LONG)
    shared = {"model": "m", "metadata": {"team": "x" * 120}}
    with httpx.Client(base_url=server.url, verify=False) as web:
        reply = web.post("/v1/chat/completions", json={**shared, "messages": [first]})
        answer = reply.json()["choices"][0]["message"]
        assert answer["content"] == LONG.upper()
        body = {**shared, "messages": [first, answer, user("More")], "stream": True}
        assert web.post("/v1/chat/completions", json=body).text.endswith("data: [DONE]\n\n")
        assert web.post("/upload?b=1&a=2", files={"file": ("a.bin", b"\0")}).content == b"\xff\x00"
    provider = tape.provider(ScriptedProvider, [ToolCall(name="plan", arguments=ARGUMENTS), "Two words"])
    arguments = (await provider.turn(request("Plan it"))).message.tool_calls[0].arguments
    assert json.dumps(arguments) == json.dumps(ARGUMENTS)
    assert [chunk.text async for chunk in provider.stream(request("Say it"))] == ["Two ", "words", ""]
    assert json.dumps(tape.tool(lambda plan: plan, name="echo")(arguments)) == json.dumps(ARGUMENTS)
    with pytest.raises(KeyError, match="gone"):
        tape.tool(lambda: {}["gone"], name="fail")()
