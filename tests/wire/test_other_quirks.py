"""What is peculiar to Responses, Messages, Gemini and Ollama."""

import json

import pytest

from tapeseal import Request, wire

from .samples import PLAIN, STREAMED, calls_of, events, read, sse


def responses(**fields):
    return read("openai_responses", {"object": "response", "status": "completed", "output": []} | fields)


def candidate(*parts, **fields):
    return {"candidates": [{"content": {"parts": list(parts)}, **fields}]}


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"status": "complete"}, "stop"),
        ({"status": "queued"}, "pause"),
        ({"status": "cancelled"}, "other"),
        ({"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}, "length"),
        ({"status": "incomplete", "incomplete_details": {"reason": "content_filter"}}, "refusal"),
        ({"status": "failed", "error": {"message": "No."}}, "error"),
        ({"error": {"code": "", "message": ""}}, "stop"),
        ({"output": [{"type": "computer_call", "call_id": "c"}]}, "tool_calls"),
        ({"output": [{"type": "web_search_call", "id": "w"}]}, "stop"),
    ],
)
def test_a_status_becomes_a_stop_reason(fields, reason):
    assert responses(**fields).stop_reason == reason


def test_item_ids_are_dropped_when_nothing_depends_on_them():
    text = {"type": "message", "id": "msg_1", "content": [{"type": "output_text", "text": "a", "logprobs": [{}]}]}
    message = responses(output=[text, PLAIN["openai_responses"]["output"][2]]).message
    assert (message.content, message.extra, message.tool_calls[0].extra) == ("a", {}, {})


def test_streamed_items_stand_in_for_an_empty_or_stale_final_output():
    name = "openai_responses"
    *start, end = STREAMED[name]
    stale = json.loads(json.dumps(end).replace('"encrypted_content": "e"', '"encrypted_content": "stale"'))
    for last in (stale, end | {"response": end["response"] | {"output": []}}):
        assert read(name, sse(*start, last, "[DONE]")) == read(name, PLAIN[name])


def test_a_custom_tool_takes_free_text():
    call = {"type": "custom_tool_call", "call_id": "c", "name": "sum", "input": "4"}
    message = responses(output=[call]).message
    assert (message.tool_calls[0].arguments, message.tool_calls[0].unparsed) == ("4", True)
    assert wire.codec("openai_responses").write_request(Request(messages=[message])).body["input"] == [call]


def test_anthropic_input_counts_cached_tokens_and_takes_the_last_figure():
    start = {"input_tokens": 3, "cache_read_input_tokens": 100, "cache_creation_input_tokens": 20}
    stream = sse(
        {"type": "message_start", "message": {"usage": start}}, {"type": "message_delta", "usage": {"input_tokens": 5}}
    )
    usage = read("anthropic_messages", stream).usage
    assert (usage.input_tokens, usage.cache_read_tokens, usage.cache_write_tokens) == (125, 100, 20)


def test_server_tools_and_citations_go_back_in_their_order():
    content = [
        {"type": "text", "text": "Searching."},
        {"type": "server_tool_use", "id": "s", "name": "web_search", "input": {"query": "q"}},
        {"type": "redacted_thinking", "data": "x"},
        {"type": "text", "text": "Rain", "citations": [{"type": "web_search_result_location", "url": "u"}]},
        {"type": "text", "text": "."},
    ]
    response = read("anthropic_messages", {"role": "assistant", "content": content, "stop_reason": "pause_turn"})
    assert (response.message.content, calls_of(response), response.stop_reason) == ("Searching.Rain.", [], "pause")

    def sent(message):
        return (
            wire.codec("anthropic_messages").write_request(Request(messages=[message])).body["messages"][0]["content"]
        )

    assert sent(response.message) == content
    edited = response.message.replace(content="A longer text than the one recorded.")
    assert "".join(block.get("text", "") for block in sent(edited)) == edited.content


def test_gemini_streams_as_one_array_which_may_be_cut_short():
    text = json.dumps(STREAMED["gemini"], indent=1)
    assert read("gemini", text) == read("gemini", PLAIN["gemini"])
    cut = read("gemini", text[: text.index("see.")])
    assert (cut.message.content, cut.stop_reason) == ("Let me ", None)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (candidate(finishReason=1), "stop"),
        (candidate(finishReason=2), "length"),
        (candidate(finishReason="SAFETY"), "refusal"),
        ({"promptFeedback": {"blockReason": "OTHER"}}, "refusal"),
        (candidate({"functionCall": {"name": "a"}}, finishReason="UNEXPECTED_TOOL_CALL"), "other"),
    ],
)
def test_gemini_finish_reasons_become_neutral(body, reason):
    assert read("gemini", body).stop_reason == reason


def test_a_signature_on_empty_text_is_sent_back():
    signed = {"text": "", "thoughtSignature": "s"}
    message = read("gemini", sse(candidate({"text": "a"}), candidate({"text": "b"}), candidate(signed))).message
    written = wire.codec("gemini").write_request(Request(messages=[message]))
    assert written.body["contents"] == [{"role": "model", "parts": [{"text": "ab"}, signed]}]


def test_gemini_arguments_may_come_value_by_value():
    values = [
        {"jsonPath": "$.city", "stringValue": "Os"},
        {"jsonPath": "$.city", "stringValue": "lo"},
        {"jsonPath": "$.days[0].n", "numberValue": 2},
    ]
    pieces = [{"name": "a", "willContinue": True}, *({"partialArgs": [v], "willContinue": True} for v in values), {}]
    response = read("gemini", sse(*(candidate({"functionCall": piece}) for piece in pieces)))
    assert calls_of(response) == [("a", {"city": "Oslo", "days": [{"n": 2}]})]


def test_gemini_requests_may_use_snake_case_and_openapi_schemas():
    schema = {"type": "OBJECT", "properties": {"my_key": {"type_": 1, "nullable": True}}}
    body = {
        "contents": {"parts": {"inline_data": {"mime_type": "image/png", "data": "-_-_"}}},
        "tools": [{"function_declarations": [{"name": "a", "parameters": schema}]}],
        "generation_config": {"max_output_tokens": 5},
    }
    request = wire.codec("gemini").read_request(body, "/v1/projects/p/publishers/google/models/g:generateContent")
    assert (request.model, request.max_output_tokens, request.tool_choice) == ("g", 5, None)
    assert request.messages[0].blocks[0].data == "+/+/"
    assert request.tools[0].parameters == {"type": "object", "properties": {"my_key": {"type": ["string", "null"]}}}
    assert (
        wire.codec("gemini").write_request(request).body["tools"][0]["functionDeclarations"][0]["parameters"] == schema
    )


def test_one_line_of_an_ollama_stream_is_not_a_finished_answer():
    assert read("ollama_chat", events("ollama_chat")[0]).stop_reason is None
