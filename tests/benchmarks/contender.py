"""One recorder in a process of its own. It reads a job's name, does it, and prints the CPU seconds."""

import gc
import json
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import httpx2
import openai

from workloads import WORKLOADS, reply_to

NAME, URL, FOLDER = sys.argv[1], sys.argv[2], Path(sys.argv[3])


def tape(path, record):
    if NAME == "floor":
        return nullcontext()
    if NAME == "tapeseal":
        from tapeseal import use_cassette

        keys = (
            {"mode": "rerecord", "sign": FOLDER / "key"} if record else {"mode": "replay", "trust": FOLDER / "key.pub"}
        )
        return use_cassette(path, **keys)
    if NAME == "vcrpy":
        import vcr

        return vcr.use_cassette(str(path), record_mode="all" if record else "none")
    import cassetter

    match_on = ["method", "uri", "json_body"] if NAME == "cassetter-body" else None
    return cassetter.use_cassette(path, record_mode="all" if record else "none", match_on=match_on)


def client_on(transport=None):
    return openai.OpenAI(base_url=URL, api_key="unused", max_retries=0, http_client=httpx2.Client(transport=transport))


live, prebuilt = client_on(), {}


def floor_client(work):
    """The same client, on a bare mock transport that hands out bytes built beforehand."""

    def build(request):
        prebuilt[work].append(reply_to(json.loads(request.content)))
        return respond(*prebuilt[work][-1])

    def respond(kind, chunks):
        return httpx2.Response(
            200, headers={"content-type": kind}, content=chunks[0] if len(chunks) == 1 else iter(chunks)
        )

    if work not in prebuilt:
        prebuilt[work] = []
        WORKLOADS[work](client_on(httpx2.MockTransport(build)))
    answers = iter(prebuilt[work])
    return client_on(httpx2.MockTransport(lambda request: respond(*next(answers))))


def measure(job, work):
    path = FOLDER / f"{NAME}-{work}.{'json' if NAME == 'tapeseal' else 'yaml'}"
    if job == "size":
        return path.stat().st_size
    if job == "record":
        path.unlink(missing_ok=True)
    client = floor_client(work) if (NAME, job) == ("floor", "replay") else live
    gc.collect()
    started = time.process_time()
    if job == "load":
        try:
            with tape(path, record=False):
                raise InterruptedError(
                    time.process_time() - started
                )  # Leaving normally would fail on unplayed entries.
        except InterruptedError as loaded:
            return loaded.args[0]
    with tape(path, record=job == "record"):
        WORKLOADS[work](client)
    return time.process_time() - started


for line in sys.stdin:
    print(measure(*line.split()), flush=True)
