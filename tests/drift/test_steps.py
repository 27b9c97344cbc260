"""Reading a long conversation a piece at a time."""

import pytest

from tapeseal import Cassette, use_cassette
from tapeseal.cassette.document import requests_of
from tapeseal.drift import steps
from tapeseal.tape.turns import neutral_request


@pytest.mark.parametrize("endpoint", ["/v1/chat/completions", "/v1/messages"])
def test_each_message_is_read_once_and_to_the_same_result(web, path, endpoint, monkeypatch):
    messages, sizes = [], []
    with use_cassette(path, mode="record"):
        for number in range(8):
            messages.append({"role": "user", "content": f"question {number} " * 20})
            web.post(endpoint, json={"model": "m", "system": "Be brief", "messages": messages})
            messages.append({"role": "assistant", "content": f"answer {number}"})

    def counted(entry, sent):
        sizes.append(len(sent["body"]["messages"]))
        return neutral_request(entry, sent)

    monkeypatch.setattr(steps, "neutral_request", counted)
    cassette, histories = Cassette.load(path), steps._Histories()
    for entry, sent in zip(cassette.entries, requests_of(cassette), strict=True):
        assert histories.read(entry, sent) == neutral_request(entry, sent).messages
    assert sizes == [1] + [2] * 7
