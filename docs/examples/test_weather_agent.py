import anthropic
import pytest

from weather_agent import MODEL, MODEL_URL, answer, get_weather


@pytest.mark.tapeseal
def test_looks_up_the_weather(tape):
    assert "rain" in answer("What is the weather in Oslo?")
    tape.assert_tool_calls([("get_weather", {"city": "Oslo"})])
    tape.assert_tokens(max_total=1000)


@pytest.mark.tapeseal
def test_with_the_tool_recorded_too(tape):
    # In replay, get_weather does not run: its result comes from the cassette.
    assert "12C" in answer("What is the weather in Paris?", weather=tape.tool(get_weather))


@pytest.mark.tapeseal
def test_a_stream_from_the_anthropic_sdk(tape):
    client = anthropic.Anthropic(base_url=MODEL_URL)
    with client.messages.stream(
        model=MODEL,
        max_tokens=16,
        messages=[{"role": "user", "content": "What is the capital of France?"}],
        stop_sequences=["<|im_end|>"],
        extra_body={"temperature": 0},
    ) as stream:
        text = "".join(stream.text_stream)
    assert "Paris" in text
    assert tape.turns[0].response.message.content == text
