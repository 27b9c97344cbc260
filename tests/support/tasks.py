"""A client of the worker."""

import base64
import hmac
import json
import time
import uuid

import httpx

ECHO = {"provider": "echo", "model": "echo"}
GPT = {"provider": "openai", "model": "gpt"}


def task(models=(GPT,), *, prompt="Hi", output=None, task_id=None, **execution):
    return {
        "type": "TASK_SUBMIT",
        "auth": {"token": "...", "issued_at": 1702900000000, "ttl": 30000},
        "task_id": task_id or uuid.uuid4().hex,
        "order": {"execution": {"models": list(models), **execution}, "output": output or {"kind": "text"}},
        "payload": {"prompt": prompt},
        "input_hash": "sha256:1",
        "submission_ts": 1702900000000,
    }


def auth(subject, secret="s3cret", age=0, ttl=30000):
    issued = int(time.time() * 1000) - age
    token = base64.b64encode(hmac.digest(secret.encode(), f"{subject}|{issued}|{ttl}".encode(), "sha256")).decode()
    return {"token": token, "issued_at": issued, "ttl": ttl}


def events_in(text):
    assert text.endswith("data: [DONE]\n\n"), text
    return [json.loads(frame.removeprefix("data: ")) for frame in text.split("\n\n")[:-2]]


def names(events):
    return [event["type"] for event in events]


class Worker(httpx.Client):
    def __init__(self, command):
        self.command, self.port = command, command.event("WORKER_READY")["port"]
        super().__init__(base_url=f"http://127.0.0.1:{self.port}/api", timeout=30)

    def run(self, body):
        return events_in(self.post("/submit", json=body).text)

    def status(self):
        return self.get("/status").json()
