"""What each preset lets through, however the text is cut up."""

import pytest

from support.clock import FakeClock
from tapeseal import Chunk, Message, Request, Response, ToolCall
from tapeseal.errors import GuardrailError, UsageError
from tapeseal.providers import Guardrail, Guardrails, JsonOutput, ScriptedProvider

ASK = Request(messages=[Message(role="user", content="Go")])
PRESETS = ("minimal", "recommended", "strict", "json-only", "markdown-only", "latex-only")


class Sliced:
    def __init__(self, text, size=1):
        self.text, self.size, self.sent = text, size, 0

    async def turn(self, request):
        return Response(message=Message(role="assistant", content=self.text))

    async def stream(self, request):
        for start in range(0, len(self.text), self.size):
            self.sent = start
            yield Chunk(text=self.text[self.sent : self.sent + self.size])
        yield Chunk(response=await self.turn(request))


@pytest.mark.parametrize("size", [1, 3, 999])
@pytest.mark.parametrize(
    ("text", "refused_by"),
    [
        (" \n", " ".join(PRESETS)),
        ("It costs $5 :) [or so", "json-only"),
        ("[0, 1) is half open", "json-only"),
        ("1. ```sh\n   ls\n   ```", "json-only"),
        ("[A link](to.md) and more", "json-only"),
        (r'{"a": ["}\"\\", 1]}', ""),
        ('{"a": [1}', "recommended strict json-only"),
        ('{"a": 1', "recommended strict json-only"),
        ("{'a': 1,}", "strict json-only"),
        ("```py\nx = 1", "recommended strict json-only markdown-only"),
        ("````\n```\n\\end{x}\n````", "json-only"),
        ("|a|b|\n|-|-|\n|1|2 \\| 3|\n\na | b | c", "json-only"),
        ("|a|b|\n|-|-|\n|1|2|3|", "recommended strict json-only markdown-only"),
        ("\\begin{a}\n$$x \\\\[2pt] \\$$$\n\\end{a}", "json-only"),
        ("\\begin{a}\\end{b}", "strict json-only latex-only"),
        ("$$ x", "strict json-only latex-only"),
    ],
)
async def test_presets(text, refused_by, size):
    refusing = []
    for preset in PRESETS:
        try:
            await Guardrails(Sliced(text, size), preset).turn(ASK)
        except GuardrailError:
            refusing.append(preset)
    assert refusing == refused_by.split()


async def test_a_stream_is_stopped_at_the_fault_and_the_fault_is_not_passed_on():
    inner, passed = Sliced('{"a": ]' + "x" * 100), ""
    with pytest.raises(GuardrailError, match="stray ] at character 7"):
        async for chunk in Guardrails(inner).stream(ASK):
            passed += chunk.text
    assert (passed, inner.sent) == ('{"a": ', 6)


async def test_ones_own_are_fed_each_character_once_and_start_afresh():
    fed = []

    class AtMost(Guardrail):
        def __init__(self, left):
            self.left = left

        def feed(self, text):
            fed.append(text)
            self.left -= len(text)
            return "too long" if self.left < 0 else None

    guarded = Guardrails(Sliced("abcd"), ["minimal", AtMost(4)], interval=1, clock=FakeClock())
    await guarded.turn(ASK)
    await guarded.turn(ASK)
    assert fed == ["a", "bcd"] * 2
    with pytest.raises(GuardrailError, match="AtMost: too long"):
        await Guardrails(Sliced("abcde"), AtMost(4)).turn(ASK)
    with pytest.raises(GuardrailError, match="no full stop"):
        await Guardrails(Sliced("abc"), lambda text: None if text.endswith(".") else "no full stop").turn(ASK)
    with pytest.raises(UsageError, match="as text, or None"):
        await Guardrails(Sliced("abc"), lambda text: False).turn(ASK)


async def test_a_tool_call_is_not_an_empty_answer():
    guarded = JsonOutput(Guardrails(ScriptedProvider([ToolCall(name="f")]), "json-only"), {"type": "object"})
    assert (await guarded.turn(ASK)).message.tool_calls


async def test_json_output():
    schema = {"type": "object", "properties": {"n": {"type": "integer"}}}
    inner = ScriptedProvider(['Here:\n```json\n{"n": 1}\n```'] * 2 + ['{"n": "one"}', 'So: [{"n": 1}]'])
    assert [chunk.text async for chunk in JsonOutput(inner, schema, strict=False).stream(ASK)] == ['{"n": 1}']
    assert inner.requests[0].response_schema == schema
    for strict, why in ((True, "not valid JSON"), (True, "n: 'one' is not of type"), (False, "not of type 'object'")):
        with pytest.raises(GuardrailError, match=why):
            await JsonOutput(inner, schema, strict=strict).turn(ASK)


@pytest.mark.parametrize(
    ("text", "value"),
    [('So: [1, {"a":1}].', '[1, {"a":1}]'), ("```\n42\n```\nUse {a}.", "42"), ('{"a":1} or {a}', '{"a":1}')],
)
async def test_json_is_found_among_prose(text, value):
    assert (await JsonOutput(ScriptedProvider([text]), strict=False).turn(ASK)).message.content == value
