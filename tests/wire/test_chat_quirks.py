import pytest

from tapeseal import Request, wire

from .samples import calls_of, chunk, read, sse


def fragment(arguments, name=None, **fields):
    return {"function": {"name": name, "arguments": arguments}, **fields}


def streamed(*fragments):
    return read("openai_chat", sse(*(chunk(tool_calls=[each]) for each in fragments), "[DONE]"))


def plain(finish="stop", **message):
    return read("openai_chat", {"choices": [{"message": message, "finish_reason": finish}]})


TWO_CALLS = {
    "no index": [fragment('{"x":', "a", id="1"), fragment("1}"), fragment('{"x":2}', "b", id="2")],
    "always index 0": [
        fragment('{"x":1}', "a", id="1", index=0),
        fragment("", "b", id="2", index=0),
        fragment('{"x":2}', index=0),
    ],
    "indexed and not": [
        fragment("", "a", id="1", index=0),
        fragment('{"x":1}'),
        fragment('{"x"', "b", id="2"),
        fragment(":2}", index=1),
    ],
    "no id": [fragment('{"x":1}', "a", index=0), fragment('{"x":2}', "b", id="", index=0)],
    "one id for all": [fragment('{"x":1}', "a", id="1", index=0), fragment('{"x":2}', "b", id="1", index=1)],
    "interleaved": [
        fragment('{"x":', "a", id="1", index=0),
        fragment('{"x":', "b", id="2", index=1),
        fragment("1}", index=0),
        fragment("2}", index=1),
    ],
    "name repeated": [fragment('{"x":', "a", id="1"), fragment("1}", "a", id="1"), fragment({"x": 2}, "b", id="2")],
    "an id for each fragment": [fragment('{"x":', "a", id="1"), fragment("1}", id="9"), fragment('{"x":2}', "b")],
    "opened empty": [fragment("{}", "a", id="1"), fragment('{"x":1}'), fragment('{"x":2}', "b", id="2")],
}


@pytest.mark.parametrize("fragments", TWO_CALLS.values(), ids=TWO_CALLS)
def test_streamed_calls_stay_apart_however_they_are_numbered(fragments):
    response = streamed(*fragments)
    assert calls_of(response) == [("a", {"x": 1}), ("b", {"x": 2})]
    assert response.stop_reason == "tool_calls"


def test_two_calls_to_one_tool_need_neither_id_nor_index():
    assert calls_of(streamed(fragment('{"x":1}', "a"), fragment('{"x":1}', "a"))) == [("a", {"x": 1})] * 2


def test_a_name_may_come_in_pieces():
    assert calls_of(streamed(fragment("", "get_", id="1", index=0), fragment("", "date", index=0))) == [
        ("get_date", {})
    ]


@pytest.mark.parametrize("arguments", ["", " \n", None, "null", "{}", {}])
def test_the_empty_forms_are_no_arguments(arguments):
    for response in (streamed(fragment(arguments, "a")), plain(tool_calls=[fragment(arguments, "a")])):
        assert [(call.arguments, call.unparsed) for call in response.message.tool_calls] == [({}, False)]


@pytest.mark.parametrize("text", ['{"city": "Os', '{"x": NaN}', '{"x": 1e999}', "[" * 5000, "[" * 200 + "]" * 200])
def test_broken_arguments_keep_their_text(text):
    (call,) = plain("tool_calls", tool_calls=[fragment(text, "a")]).message.tool_calls
    assert (call.arguments, call.unparsed) == (text, True)


def test_big_integers_in_arguments_stay_exact():
    assert calls_of(streamed(fragment(f'{{"n": {2**70 + 1}}}', "a"))) == [("a", {"n": 2**70 + 1})]


@pytest.mark.parametrize(
    ("finish", "reason"),
    [("", "stop"), (None, "stop"), ("eos", "stop"), ("length", "length"), ("content_filter", "refusal")],
)
def test_finish_reasons_become_neutral(finish, reason):
    assert (plain(finish, content="a").stop_reason, plain(finish, content="a").extra) == (reason, {})


def test_an_unknown_finish_reason_is_kept():
    assert (plain("bored").stop_reason, plain("bored").extra) == ("other", {"openai_chat": {"stop_reason": "bored"}})


def test_a_call_cut_by_the_limit_is_not_a_finished_call():
    assert plain("length", tool_calls=[fragment("{", "a")]).stop_reason == "length"


def test_a_refusal_is_not_text():
    response = plain(refusal="I can't.")
    assert (response.stop_reason, response.message.content, response.message.blocks[0].text) == (
        "refusal",
        "",
        "I can't.",
    )


def test_fields_that_are_sent_empty_leave_no_trace():
    call = fragment("{}", "a", id="1", custom={"name": "", "input": ""})
    empty = {"audio": {"data": "", "expires_at": 0}, "function_call": {"name": "", "arguments": ""}, "refusal": ""}
    assert plain(tool_calls=[call], **empty) == plain(tool_calls=[fragment("{}", "a", id="1")])


def test_content_may_be_a_parsed_object_or_a_list_with_thinking():
    assert plain(content={"age": 3}).message.content == '{"age":3}'
    thinking = [[{"type": "thinking", "thinking": [{"type": "text", "text": text}]}] for text in ("H", "m")]
    message = read("openai_chat", sse(*(chunk(content=part) for part in (*thinking, "Hi")))).message
    assert (message.content, [block.text for block in message.blocks]) == ("Hi", ["Hm"])


def test_only_the_first_choice_is_read():
    second = {"choices": [{"index": 1, "delta": {"content": "no"}, "finish_reason": "length"}]}
    response = read("openai_chat", sse(second, chunk("stop", content="yes"), second))
    assert (response.message.content, response.stop_reason) == ("yes", "stop")


def test_a_running_copy_of_the_message_is_not_added_to_its_deltas():
    pairs = [{"delta": {"content": new}, "message": {"content": whole}} for new, whole in (("a", "a"), ("b", "ab"))]
    assert read("openai_chat", sse(*({"choices": [pair]} for pair in pairs))).message.content == "ab"


def test_a_character_may_be_split_between_deltas():
    reader = wire.codec("openai_chat").reader()
    halves = [f'data: {{"choices":[{{"delta":{{"content":"{half}"}}}}]}}\n\n' for half in ("\\ud83d", "\\ude00")]
    assert [reader.feed(half) for half in halves] == ["", "😀"]
    assert reader.response().message.content == "😀"


def test_usage_is_found_where_groq_puts_it():
    usage = {"prompt_tokens": 9, "completion_tokens": 4, "prompt_tokens_details": {"cached_tokens": 8}}
    found = read("openai_chat", sse(chunk("stop") | {"x_groq": {"usage": usage}})).usage
    assert (found.input_tokens, found.output_tokens, found.cache_read_tokens) == (9, 4, 8)


def test_reasoning_details_are_stored_once_and_sent_back_signed():
    def detail(**fields):
        return {"type": "reasoning.text", "index": 0, **fields}

    deltas = [chunk(reasoning=text, reasoning_details=[detail(text=text)]) for text in ("H", "m")]
    message = read("openai_chat", sse(*deltas, chunk(content="a", reasoning_details=[detail(signature="s")]))).message
    assert [block.text for block in message.blocks] == ["Hm"]
    assert wire.codec("openai_chat").write_request(Request(messages=[message])).body["messages"] == [
        {"role": "assistant", "content": "a", "reasoning_details": [detail(text="Hm", signature="s")]}
    ]


def test_streamed_audio_is_one_valid_block():
    deltas = [
        chunk(audio={"id": "a1", "data": "YQ==", "transcript": "H"}),
        chunk(audio={"data": "Yg==", "transcript": "i"}),
    ]
    (block,) = read("openai_chat", sse(*deltas)).message.blocks
    assert (block.data, block.text) == ("YWI=", "Hi")


def test_a_text_part_that_holds_no_text_is_written_back_as_it_came():
    body = {"messages": [{"role": "user", "content": [{"type": "text", "text": 7}]}]}
    codec = wire.codec("openai_chat")
    assert codec.write_request(codec.read_request(body, "")).body == body
