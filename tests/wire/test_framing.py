import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tapeseal import wire

from .samples import chunk, read, sse


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/v1/chat/completions", "openai_chat"),
        ("/v1/chat/completions#stream", "openai_chat"),
        ("//openai/deployments/d/chat/completions?api-version=1", "openai_chat"),
        ("/v1/publishers/mistralai/models/m:rawPredict", "openai_chat"),
        ("/openai/responses/?api-version=1", "openai_responses"),
        ("/anthropic/v1/messages?beta=true", "anthropic_messages"),
        ("/v1/publishers/anthropic/models/claude@1:streamRawPredict", "anthropic_messages"),
        ("/model/us.anthropic.claude-v1%3A0/invoke", "anthropic_messages"),
        ("/v1beta/models/g:streamGenerateContent?alt=sse", "gemini"),
        ("/v1beta/models/g%3AgenerateContent", "gemini"),
        ("/api/chat", "ollama_chat"),
        ("/api/generate", "ollama_generate"),
        ("/v1/messages/count_tokens", None),
        ("/v1/messages/batches", None),
        ("/v1/threads/t/messages", None),
        ("/v1/responses/r/cancel", None),
        ("/v1/responses/input_tokens", None),
        ("/v1/publishers/anthropic/models/count-tokens:rawPredict", None),
        ("/v1beta/models/g:countTokens", None),
        ("/v1beta/models/g:batchGenerateContent", None),
        ("/login?next=/v1/chat/completions", None),
    ],
)
def test_the_path_names_the_format(path, name):
    assert wire.format_of("post", f"http://localhost:1{path}") == name
    assert wire.format_of("GET", f"http://localhost:1{path}") is None


def test_an_unknown_format_is_unreadable():
    with pytest.raises(wire.Unreadable, match="openai_chat"):
        wire.codec("values")


def test_importing_the_package_loads_no_codec():
    code = "import sys, tapeseal.wire; print(sorted({'pydantic', 'tapeseal.wire.base'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("events", "content_type"),
    [
        (["data: 1\n\n", "data: 2\n\n", "data: par"], "text/event-stream; charset=utf-8"),
        (["event: a\r\ndata: 1\r\n\r\n", "data: 2\r\r", "data: 3\n\r\n"], ""),
        ([": ping\n\n", "data: a\u2028\u2029b\x85\x0b\n\n"], "application/json"),
        (["\ufeffdata: 1\n\n"], "text/plain"),
        (['{"a":1}\n', '{"a":2}\r\n', '{"a'], "application/json"),
        (['{"a":1}\n'], "application/x-ndjson"),
        ([], "text/event-stream"),
    ],
)
def test_a_stream_splits_into_its_exact_events(events, content_type):
    assert wire.split_events("".join(events), content_type) == events


@pytest.mark.parametrize(
    ("text", "content_type"),
    [
        ('{"a":1}\n', "application/json"),
        ('\n\n  {\n"a":1\n}\n', ""),
        ('{"error":"no"}', "text/event-stream"),
        ('[{"a":1}\n,\n{"a":2}]', "application/json"),
        ("id: 3\nname: x\n", "text/yaml"),
        ("<html>\n\n</html>", "text/event-stream"),
        ("", ""),
    ],
)
def test_other_bodies_are_no_stream(text, content_type):
    assert wire.split_events(text, content_type) is None


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.sampled_from(["data: x", '{"a":1}\n{']),
    st.lists(st.sampled_from(["\n", "\r", "\r\n", "data: é", "😀", "\u2028", ":"]), max_size=14),
    st.integers(1, 5),
)
def test_live_splitting_agrees_wherever_chunks_end(start, pieces, size):
    text = start + "".join(pieces)
    data, splitter = text.encode(), wire.Splitter()
    live = [event for at in range(0, len(data), size) for event in splitter.feed(data[at : at + size])]
    live += splitter.close()
    assert live == wire.split_events(text, "")
    assert "".join(live) == text


def test_an_event_is_given_out_as_soon_as_it_is_whole():
    splitter = wire.Splitter()
    assert [splitter.feed(part) for part in (b"data: 1\r\n\r", b"\n", b"data: 2\n\n")] == [
        [],
        ["data: 1\r\n\r\n"],
        ["data: 2\n\n"],
    ]


def test_usage_and_framing_quirks_survive_being_fed_a_byte_at_a_time():
    events = sse(
        chunk(content="blå\u2028") | {"usage": {"prompt_tokens": 9, "completion_tokens": 1}},
        {"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 2}},
        chunk("stop", content="😀"),
        {"usage": {"prompt_tokens": 9, "completion_tokens": 3}},
        chunk() | {"usage": None},
        "[DONE]",
    )
    data = ": keep-alive\n\n".join(["", *events]).replace("\n", "\r\n").encode()
    splitter, reader = wire.Splitter(), wire.codec("openai_chat").reader()
    shown = "".join(reader.feed(event) for byte in data for event in splitter.feed(bytes([byte])))
    response = reader.response()
    assert shown == response.message.content == "blå\u2028😀"
    assert (response.usage.input_tokens, response.usage.output_tokens) == (9, 3)


def test_a_stream_without_usage_has_unknown_usage():
    assert set(dict(read("openai_chat", sse(chunk("stop", content="a"))).usage).values()) == {None}


def test_data_may_span_lines_and_events_may_lack_their_blank_line():
    spanning = 'data:{"choices":\ndata: [{"delta":{"content":"a"}}]}\n\n'
    crowded = "".join(sse(chunk(content="b"), chunk(content="c"))).replace("\n\n", "\n")
    assert read("openai_chat", spanning + crowded).message.content == "abc"
