"""Damaged bodies: reading raises nothing but Unreadable, and what it gives can be stored and written."""

import copy
import json
import random

import pytest

from tapeseal import Request, wire

from .samples import PLAIN, REQUESTS, STREAMED, URL, events

ODD = [None, True, 0, -1, 1.5, 2**70, float("nan"), float("inf"), "", "x", "\ud83d", [], [None], [[]], {}, [{}]]
ROUNDS = 60


def slots(value):
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from slots(value[key])


def damaged(value, chance):
    """A copy in which a few values are gone, of the wrong type, or taken from elsewhere in it."""
    value = json.loads(json.dumps(value))
    places = list(slots(value))
    parts = [copy.deepcopy(holder[key]) for holder, key in chance.choices(places, k=6)]
    for holder, key in chance.sample(places, chance.randint(1, 4)):
        if isinstance(holder, dict) and chance.random() < 0.2:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(chance.choice(ODD + parts))
    return value


def readings(name, chance):
    codec = wire.codec(name)
    stream = events(name, damaged(STREAMED[name], chance))
    yield lambda: codec.read_request(damaged(REQUESTS[name], chance), URL)
    yield lambda: codec.read_response(json.dumps(damaged(PLAIN[name], chance)))
    yield lambda: codec.read_response(stream)
    yield lambda: codec.read_response("".join(stream)[: chance.randrange(900)])


def check(value):
    json.dumps(value.model_dump(), allow_nan=False, ensure_ascii=False).encode()
    assert type(value).model_validate_json(value.model_dump_json()) == value
    request = value if isinstance(value, Request) else Request(messages=[value.message])
    for target in wire.FORMATS:
        assert json.dumps(wire.codec(target).write_request(request).body, allow_nan=False)


@pytest.mark.parametrize("name", wire.FORMATS)
def test_damaged_bodies_are_read_or_refused(name):
    chance, understood = random.Random(name), 0
    for _ in range(ROUNDS):
        for reading in readings(name, chance):
            try:
                value = reading()
            except wire.Unreadable:
                continue
            check(value)
            understood += 1
    assert understood > 2 * ROUNDS


@pytest.mark.parametrize("name", wire.FORMATS)
@pytest.mark.parametrize("depth", [180, 900, 100_000])
def test_deep_nesting_is_refused(name, depth):
    with pytest.raises(wire.Unreadable):
        wire.codec(name).read_response('{"a":' * depth + "1" + "}" * depth)
    nest = {}
    for _ in range(min(depth, 2000)):
        nest = {"a": nest}
    with pytest.raises(wire.Unreadable):
        wire.codec(name).read_request(REQUESTS[name] | nest, URL)
