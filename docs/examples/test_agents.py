"""Agents on Tapeseal's own runtime, recorded on real models."""

import os

import pytest

from tapeseal import Message, ToolCall
from tapeseal.errors import DriftError
from tapeseal.providers import OpenAIProvider
from tapeseal.runtime import Agent, Budget, Context, Edge, Plan, Runtime, tool
from weather_agent import MODEL_URL

NEW_MODEL_URL = os.environ.get("NEW_MODEL_URL", "http://127.0.0.1:8812")
# A model this small calls a tool only after it has seen that done.
GOAL = [
    Message(role="user", content="What is the weather in Rome?"),
    Message(role="assistant", tool_calls=[ToolCall(id="call_0", name="get_weather", arguments={"city": "Rome"})]),
    Message(role="tool", tool_call_id="call_0", content="sunny, 25C"),
    Message(role="assistant", content="It is sunny and 25C in Rome."),
    Message(role="user", content="What is the weather in Oslo?"),
]


def model(name="smollm2", url=MODEL_URL):
    return OpenAIProvider(
        name, base_url=f"{url}/v1", temperature=0, max_output_tokens=64, extra_body={"stop": ["<|im_end|>"]}
    )


def get_weather(city: str) -> str:
    """Get the current weather in a city."""
    return {"Oslo": "rainy, 8C"}.get(city, "unknown")


def forecast(provider):
    return Runtime([Agent("forecaster", provider=provider, tools=[get_weather], budget=Budget(max_turns=4))]).run_sync(
        GOAL
    )


@pytest.mark.tapeseal
def test_record_then_replay(tape):
    # Step one is `pytest --tapeseal=record`. Step two is every run since.
    result = forecast(model())
    assert "rain" in result.answer
    assert result.trace.names() == ["agent.llm.turn", "agent.tool.invoke", "agent.llm.turn"]


@pytest.mark.tapeseal
def test_another_model_drifts(tape):
    # Step three: the new model makes the weather up.
    forecast(model("gemma3", NEW_MODEL_URL))
    with pytest.raises(DriftError, match="no longer calls get_weather"):
        tape.assert_no_drift(tape.path.with_name("test_record_then_replay.json"), ignore_content=True)


@pytest.mark.tapeseal
def test_a_handoff_with_gated_tools(tape):
    @tool(requires=["admin"], inject={"account": "metadata.account"})
    def close_account(account: str) -> str:
        """Close the customer's account."""
        raise AssertionError("this customer is no admin")

    weather = tool(get_weather, requires=["subscriber"])
    forecaster = Agent("forecaster", provider=model(), tools=[weather, close_account], budget=Budget(max_turns=4))
    adviser = Agent("adviser", provider=model(), system_prompt="Say what to wear.", tools=[])
    plan = Plan("forecaster", [Edge("forecaster", "adviser", when=lambda answer: "rain" in answer)])
    customer = Context(capabilities={"subscriber"}, metadata={"account": "A-1"})

    result = Runtime([forecaster, adviser]).run_sync(GOAL, context=customer, plan=plan)

    assert [visit.agent for visit in result.agents] == ["forecaster", "adviser"]
    assert [offered.name for offered in tape.turns[0].request.tools] == ["get_weather"]
    assert "rain" in result.memory.shared["agent:forecaster:answer"]
