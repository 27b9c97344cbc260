"""Edits, and what a signature may come to cover."""

import json
import shutil

import pytest

from support.helpers import ask, cli, edit, new_key, read, request, scripted, user
from tapeseal import Cassette, ReplayProvider, use_cassette
from tapeseal.errors import IntegrityError, ReplayMismatchError, SignatureError, TapesealWarning


def record(client, path, *prompts, **options):
    with use_cassette(path, **{"mode": "record", **options}):
        return [ask(client, prompt) for prompt in prompts]


def replay(client, path, *prompts, **options):
    return record(client, path, *prompts, mode="replay", **options)


def rewrite(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_trust_is_checked_before_the_block_runs(client, path, key, trust, tmp_path):
    record(client, path, "a", sign=key)
    assert replay(client, path, "a", trust=trust) == ["echo: a"]
    with pytest.raises(SignatureError, match="unknown key"), use_cassette(path, trust=new_key(tmp_path, "other")[1]):
        pytest.fail("the block ran")
    shutil.copy(path, tmp_path / "copy.json")
    with pytest.raises(SignatureError, match="under the name 'tape'"):
        replay(client, tmp_path / "copy.json", "a", trust=trust)
    assert replay(client, tmp_path / "copy.json", "a") == ["echo: a"]


def test_an_unusable_key_fails_before_any_call_is_paid_for(server, client, path, trust):
    with pytest.raises(SignatureError, match="public key"):
        record(client, path, "a", sign=trust)
    assert server.requests == []


def test_a_sealed_edit_replays_as_edited_and_unsigned(client, path, key):
    record(client, path, "a", sign=key)
    before = path.read_bytes()
    assert "left alone" in cli("seal", path).stdout
    assert path.read_bytes() == before
    rewrite(path, "echo: a", "forged")
    assert cli("seal", path).exit_code == 0
    assert (read(path)["origin"], read(path)["signatures"], replay(client, path, "a")) == ("edited", [], ["forged"])


@pytest.mark.parametrize("side", ["response", "wire"])
def test_an_edit_of_one_copy_of_an_answer_reaches_the_other(client, path, side):
    record(client, path, "a")
    edit(
        path,
        lambda document: (entry := document["entries"][0]).update(
            {side: json.loads(json.dumps(entry[side]).replace("echo: a", "new"))}
        ),
    )
    assert cli("seal", path).stderr == ""
    assert [read(path)["entries"][0]["response"]["message"]["content"]] == replay(client, path, "a") == ["new"]


def test_an_edit_that_would_not_be_served_is_kept_and_called_out(client, path, key):
    record(client, path, "a")
    edit(path, lambda document: document["entries"][0]["response"].update(stopReason="length"))
    for command in (["seal"], ["seal"], ["sign", "--key", key], ["verify"]):
        assert "the client is served `wire`" in cli(*command, path).stderr
    assert read(path)["entries"][0]["response"]["stopReason"] == "length"


def test_sealing_follows_edited_requests_and_removed_entries(client, path):
    history = [user("long " * 40), user("c")]
    with use_cassette(path, mode="record"):
        ask(client, "a"), ask(client, messages=history[:1]), ask(client, messages=history)
    rewrite(path, '"content": "c"', '"content": "d"')
    edit(path, lambda document: document["entries"].pop(0))
    assert cli("seal", path).exit_code == 0
    with use_cassette(path):
        ask(client, messages=history[:1]), ask(client, messages=[history[0], user("d")])
    edit(path, lambda document: document["entries"].pop(0))
    before = path.read_bytes()
    result = cli("seal", path)
    assert (result.exit_code, "refers to something" in result.stdout, path.read_bytes()) == (2, True, before)


async def test_a_cassette_written_by_hand_is_sealed_as_edited_and_scrubbed(path):
    entry = {
        "request": {"messages": [user("Hello")]},
        "response": {"message": {"role": "assistant", "content": "sk-" + "Zq7" * 9}},
    }
    path.write_text(json.dumps({"version": 2, "entries": [entry]}))
    with pytest.raises(IntegrityError):
        Cassette.load(path)
    cli("seal", path)
    assert Cassette.load(path).origin == "edited"
    assert (await ReplayProvider(path).turn(request())).message.content == "[REDACTED]"


async def test_a_streamed_provider_turn_serves_its_edit(path):
    scripted("Old words").save(path)
    edit(path, lambda document: document["entries"][0].update(chunks=["Old ", "words"]), rehash=True)
    edit(path, lambda document: document["entries"][0]["response"]["message"].update(content="New"))
    cli("seal", path)
    assert [chunk.text async for chunk in ReplayProvider(path).stream(request("question 0"))] == ["New"]


def test_record_never_replaces_an_edit_and_rerecord_keeps_a_copy(server, client, path, key):
    record(client, path, "a", "b")
    rewrite(path, "echo: a", "edited")
    unsealed = path.read_bytes()
    with pytest.raises(IntegrityError, match="rerecord"):
        record(client, path, "a", "b")
    assert path.read_bytes() == unsealed
    cli("seal", path)
    sealed = path.read_bytes()
    assert record(client, path, "a", "b", sign=key) == ["edited", "echo: b"]
    for prompts in (["a", "changed"], ["a"]):
        with pytest.raises(ReplayMismatchError, match="edited on purpose"):
            record(client, path, *prompts)
    assert (path.read_bytes(), len(server.requests)) == (sealed, 2)
    with pytest.warns(TapesealWarning, match="replaced an edited cassette"):
        record(client, path, "a", mode="rerecord")
    assert (read(path)["origin"], (path.parent / ".tapeseal/replaced/tape.take").read_bytes()) == ("recorded", sealed)


@pytest.mark.parametrize("earlier", ["nobody", "a stranger"])
def test_a_signer_never_vouches_for_entries_that_no_trusted_key_signed(
    server, client, path, key, trust, tmp_path, earlier
):
    server.queue("planted")
    record(client, path, "a", sign=None if earlier == "nobody" else new_key(tmp_path, "stranger")[0])
    with pytest.warns(TapesealWarning, match="made anew"):
        assert record(client, path, "a", "b", sign=key) == ["echo: a", "echo: b"]
    assert replay(client, path, "a", "b", trust=trust) == ["echo: a", "echo: b"]


def test_a_signer_reuses_their_own_entries_and_a_trusted_colleagues(server, client, path, key, trust, tmp_path):
    colleague, their_public = new_key(tmp_path, "colleague")
    record(client, path, "a", sign=colleague)
    record(client, path, "a", "b", sign=key, trust=their_public)
    record(client, path, "a", "b", "c", sign=key)
    assert (len(server.requests), len(read(path)["signatures"])) == (3, 1)
    assert Cassette.load(path, trust=trust)


def test_a_failed_take_is_not_signed(client, path, key):
    with pytest.raises(KeyError), use_cassette(path, mode="record", sign=key):
        ask(client)
        raise KeyError
    assert read(path.parent / ".tapeseal/failed/tape.take")["signatures"] == []


def test_seal_says_what_it_redacts_and_a_miss_then_names_the_right_mode(client, path):
    record(client, path, "a")
    rewrite(path, "echo: a", "sk-" + "Zq7" * 12)
    assert "redacted an API key" in cli("seal", path).stderr
    with pytest.raises(ReplayMismatchError, match='give up the edit: pass mode="rerecord"'):
        replay(client, path, "b")
