"""A run that hits a cost limit, is approved, and goes on. In replay, no model is called and nobody is asked."""

import asyncio
import os

import pytest

from tapeseal import Message, Request, Response
from tapeseal.providers import OpenAIProvider
from tapeseal.runtime import Action, Decision, Engine, Graph, Limit, Map
from weather_agent import MODEL, MODEL_URL

# The model runs on this machine for nothing, so the example gives it a price: a cent a token.
PRICES = {"smollm2*": {"input": 10_000, "output": 10_000}}


async def ask_model(question: str) -> Response:
    async with OpenAIProvider(MODEL, base_url=f"{MODEL_URL}/v1", temperature=0, max_output_tokens=16) as model:
        return await model.turn(Request(messages=[Message(role="user", content=question)], stop=["<|im_end|>"]))


async def capital(step):
    return (await step.call("llm:local", f"What is the capital of {step.input}?")).message.content


def ask_the_lead(question):
    # A real handler would post to a chat and wait.
    assert os.environ.get("TAPESEAL_MODE", "replay") != "replay"
    return Decision.raise_limit(question.limit.max + 0.5, by="lead")


@pytest.mark.tapeseal
def test_a_spent_limit_is_raised_and_the_run_goes_on():
    limit = Limit("cost", 0.4, window="day", raisable_by={"lead": 1.0})
    engine = Engine({"llm": Action(ask_model, policies=[limit])}, on_interrupt=ask_the_lead, prices=PRICES)
    raised = []
    engine.subscribe(lambda event: event.name == "limit.raised" and raised.append(event.data["by"]))
    graph = Graph({"each": Map(Graph({"capital": capital}), concurrency=1)})

    answers = asyncio.run(engine.run(graph, ["France", "Italy", "Spain"])).output

    assert "Madrid" in answers[2]
    assert raised == ["lead"]
