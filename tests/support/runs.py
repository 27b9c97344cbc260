"""Runs of a tool loop with a scripted model."""

import asyncio

from tapeseal import Message, RecordingProvider, Request, Response, ToolCall, Usage
from tapeseal.providers import ScriptedProvider


def call(name, id="", **arguments):
    return ToolCall(name=name, id=id, arguments=arguments)


def answer(text="", calls=(), **fields):
    return Response(message=Message(role="assistant", content=text, tool_calls=list(calls)), **fields)


def costing(text, tokens, model="gpt-4o"):
    return answer(text, model=model, usage=Usage(input_tokens=tokens, output_tokens=0))


async def loop(provider, question, system="", result=lambda call: f"{call.name} done", window=None):
    messages = [Message(role="user", content=question)]
    while True:
        prompt = [Message(role="system", content=system)] * bool(system)
        said = (await provider.turn(Request(messages=[*prompt, *messages[-(window or len(messages)) :]]))).message
        if not said.tool_calls:
            return
        messages += [said, *(Message(role="tool", tool_call_id=one.id, content=result(one)) for one in said.tool_calls)]


def run(*steps, question="Help", **options):
    recorder = RecordingProvider(ScriptedProvider(steps))
    asyncio.run(loop(recorder, question, **options))
    return recorder.to_cassette()
