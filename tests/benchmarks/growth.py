"""Ten times the size: time and memory against the bytes that must be handled."""

import base64
import random
import tracemalloc
import warnings
from contextlib import suppress
from functools import partial

import httpx
import orjson

from costs import command, signed_copies
from harness import cpu, header, row
from tapeseal import use_cassette
from tapeseal.errors import ReplayMismatchError
from workloads import text

SLACK = 1.5
"""For noise, and for data that no longer fits the processor's caches."""


def calls(count):
    return ([{"role": "user", "content": f"What became of order {number}?"}] for number in range(count))


def turns(count):
    messages = []
    for number in range(count):
        messages += [
            {"role": "assistant", "content": text(-number, 1000)},
            {"role": "user", "content": text(number, 1000)},
        ]
        yield messages


def image(megabytes):
    data = base64.b64encode(random.Random(1).randbytes(megabytes * 10**6)).decode()
    yield [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": f"data:image/png;base64,{data}"}}]}]


def jobs_for(client, path, conversations):
    """Through plain httpx, since an SDK's own work would hide ours."""

    def send(messages, model="gpt-4o"):
        body = orjson.dumps({"model": model, "messages": messages})
        client.post("/chat/completions", content=body)
        return len(body)

    def play(mode, path=path, model="gpt-4o"):
        with use_cassette(path, mode=mode):
            return sum(send(messages, model) for messages in conversations())

    def miss():
        *_, last = conversations()
        with suppress(ReplayMismatchError), use_cassette(path):
            send([*last[:-1], {"role": "user", "content": "Something else"}])

    size = play("rerecord", other := path.with_suffix(".other.json"), "gpt-5")
    jobs = {"record": partial(play, "rerecord"), "replay": partial(play, "replay"), "explain a miss": miss}
    return size, jobs | {"diff": partial(command, "diff", path, other)}


def peak(job):
    tracemalloc.start()
    job()
    try:
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def compare(title, small, large, grown):
    time, memory = cpu(large) / sorted(cpu(small) for _ in range(3))[1], peak(large) / peak(small)
    row(
        title,
        round(grown),
        round(time, 1),
        round(memory, 1),
        "met" if max(time, memory) <= grown * SLACK else "**missed**",
    )


def run(url, folder, rounds):
    warnings.filterwarnings("ignore", ".*it takes .* MB")
    header("At ten times the size", "Bytes, x", "Time, x", "Memory, x", "Target")
    with httpx.Client(base_url=url, timeout=120) as client:
        for title, make, size in (
            ("10,000 calls", calls, 1000),
            ("1,000 turns", turns, 100),
            ("A 20 MB image", image, 2),
        ):
            (few, small), (many, large) = (
                jobs_for(client, folder / f"{n}.json", partial(make, n)) for n in (size, size * 10)
            )
            for name in small:
                # A run handles all that is sent, and a diff or an explanation only the file.
                compare(
                    f"{title}: {name}", small[name], large[name], many / few if name in ("record", "replay") else 10
                )
    suites = [signed_copies(url, folder, count) for count in (1000, 10_000)]
    compare(
        "10,000 cassettes: gate",
        *(partial(command, "gate", suite, "--trust", folder / "key.pub") for suite in suites),
        10,
    )
