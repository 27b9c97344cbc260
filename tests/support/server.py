"""A model server on loopback. It speaks just enough of the vendors' formats for their SDKs."""

import json
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Reply:
    """Exactly what to send. A body that is not bytes is an iterable of chunks."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=lambda: {"content-type": "application/json"})


@dataclass
class Call:
    """A tool call for the model to make."""

    name: str
    arguments: dict
    id: str = "call_1"


@dataclass
class Seen:
    method: str
    path: str
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def writer(self):
        return next((write for end, write in FORMATS.items() if self.path.partition("?")[0].endswith(end)), None)

    @property
    def prompt(self):
        messages = self.json.get("messages") or self.json.get("input")
        return messages if isinstance(messages, str) else str(messages[-1].get("content"))


class Cut(Exception):
    """Raised by a body, it drops the connection."""


def error(status, message="no", **headers):
    body = json.dumps({"type": "error", "error": {"type": "error", "message": message}}).encode()
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return Reply(body, status, {"content-type": "application/json", "retry-after-ms": "1", **named})


def stream(chunks):
    return Reply(chunks, headers={"content-type": "text/event-stream"})


def event(data, name=None):
    return ((f"event: {name}\n" if name else "") + f"data: {json.dumps(data)}\n\n").encode()


def words(text):
    first, *rest = text.split(" ")
    return [first, *(f" {word}" for word in rest)] if text else []


def chat_chunk(delta, finish=None, model="gpt-4o"):
    choice = {"index": 0, "delta": delta, "finish_reason": finish}
    return event({"id": "c1", "object": "chat.completion.chunk", "created": 1, "model": model, "choices": [choice]})


def chat(text, calls=(), model="gpt-4o", streamed=False):
    tool_calls = [
        {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": json.dumps(call.arguments)}}
        for call in calls
    ]
    finish = "tool_calls" if calls else "stop"
    usage = {"prompt_tokens": 11, "completion_tokens": 5, "total_tokens": 16}
    if streamed:
        deltas = [{"role": "assistant"}, *({"content": word} for word in words(text))]
        deltas += [{"tool_calls": [{"index": index, **call}]} for index, call in enumerate(tool_calls)]
        last = event({"id": "c1", "object": "chat.completion.chunk", "model": model, "choices": [], "usage": usage})
        chunks = [chat_chunk(delta, model=model) for delta in deltas]
        return stream([*chunks, chat_chunk({}, finish, model), last, b"data: [DONE]\n\n"])
    message = {"role": "assistant", "content": text or None, **({"tool_calls": tool_calls} if calls else {})}
    choice = {"index": 0, "message": message, "logprobs": None, "finish_reason": finish}
    body = {"id": "c1", "object": "chat.completion", "created": 1, "model": model, "choices": [choice], "usage": usage}
    return Reply(json.dumps(body, indent=2).encode())


def messages(text, calls=(), model="claude-haiku-4-5", streamed=False):
    blocks = [{"type": "text", "text": text}] if text else []
    blocks += [{"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments} for call in calls]
    stop = "tool_use" if calls else "end_turn"
    usage = {"input_tokens": 11, "output_tokens": 5}
    body = {"id": "m1", "type": "message", "role": "assistant", "model": model, "content": blocks, "usage": usage}
    if not streamed:
        return Reply(json.dumps({**body, "stop_reason": stop}).encode())
    events = [{"type": "message_start", "message": {**body, "content": []}}]
    for index, block in enumerate(blocks):
        if block["type"] == "text":
            start, deltas = {**block, "text": ""}, [{"type": "text_delta", "text": word} for word in words(text)]
        else:
            start, deltas = (
                {**block, "input": {}},
                [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}],
            )
        events.append({"type": "content_block_start", "index": index, "content_block": start})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
        events.append({"type": "content_block_stop", "index": index})
    events += [{"type": "message_delta", "delta": {"stop_reason": stop}, "usage": {"output_tokens": 5}}]
    return stream([event(data, data["type"]) for data in [*events, {"type": "message_stop"}]])


def responses(text, calls=(), model="gpt-4o", streamed=False):
    content = [{"type": "output_text", "text": text, "annotations": []}]
    items = (
        [{"type": "message", "id": "m1", "role": "assistant", "status": "completed", "content": content}]
        if text
        else []
    )
    items += [
        {
            "type": "function_call",
            "id": f"fc_{call.id}",
            "call_id": call.id,
            "name": call.name,
            "arguments": json.dumps(call.arguments),
        }
        for call in calls
    ]
    usage = {"input_tokens": 11, "output_tokens": 5, "total_tokens": 16}
    body = {
        "id": "r1",
        "object": "response",
        "created_at": 1,
        "model": model,
        "status": "completed",
        "output": items,
        "usage": usage,
    }
    if not streamed:
        return Reply(json.dumps(body).encode())
    events = [{"type": "response.created", "response": {**body, "status": "in_progress", "output": [], "usage": None}}]
    for index, item in enumerate(items):
        start = {**item, "content": []} if item["type"] == "message" else {**item, "arguments": ""}
        events.append({"type": "response.output_item.added", "output_index": index, "item": start})
        if item["type"] == "message":
            where = {"output_index": index, "content_index": 0, "item_id": "m1"}
            events.append({"type": "response.content_part.added", **where, "part": {**content[0], "text": ""}})
            events += [{"type": "response.output_text.delta", **where, "delta": word} for word in words(text)]
        events.append({"type": "response.output_item.done", "output_index": index, "item": item})
    events.append({"type": "response.completed", "response": body})
    return stream([event(data, data["type"]) for data in events])


def ollama(text, calls=(), model="llama", streamed=False):
    tool_calls = [{"function": {"name": call.name, "arguments": call.arguments}} for call in calls]
    said = [{"content": piece} for piece in (words(text) if streamed else [text])] + [
        {"content": "", "tool_calls": tool_calls}
    ] * bool(calls)
    lines = [{"model": model, "message": {"role": "assistant", **message}, "done": False} for message in said]
    last = {"done": True, "done_reason": "stop", "prompt_eval_count": 11, "eval_count": 5}
    if not streamed:
        return Reply(json.dumps(lines[-1] | last).encode())
    lines.append({"model": model, "message": {"role": "assistant", "content": ""}, **last})
    return Reply(
        [json.dumps(line).encode() + b"\n" for line in lines], headers={"content-type": "application/x-ndjson"}
    )


def gemini(text, calls=(), model=None, streamed=False):
    parts = [{"functionCall": {"name": call.name, "args": call.arguments}} for call in calls] or [{"text": text}]
    candidate = {"content": {"role": "model", "parts": parts}, "finishReason": "STOP"}
    body = {"candidates": [candidate], "usageMetadata": {"promptTokenCount": 11, "candidatesTokenCount": 5}}
    return stream([event(body)]) if streamed else Reply(json.dumps(body).encode())


FORMATS = {
    "/chat/completions": chat,
    "/messages": messages,
    "/responses": responses,
    "/api/chat": ollama,
    ":generateContent": gemini,
    ":streamGenerateContent": lambda text, calls, *_: gemini(text, calls, streamed=True),
}


class Server:
    """Answers with what was queued, then with `handler`: text, Calls, a Reply, or a function giving one."""

    def __init__(self):
        self.requests = []
        self.connections = 0
        self.handler = lambda seen: f"echo: {seen.prompt}" if seen.writer else Reply(b"{}")
        self.stopping = threading.Event()
        self._queue = deque()
        self._http = _Listener(("127.0.0.1", 0), _Handler)
        self._http.owner = self
        self.port = self._http.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self._http.serve_forever, args=(0.005,), daemon=True).start()

    def queue(self, *answers):
        self._queue += answers

    def stop(self):
        if not self.stopping.is_set():
            self.stopping.set()
            self._http.shutdown()
            self._http.server_close()

    def reply_to(self, seen):
        self.requests.append(seen)
        answer = self._queue.popleft() if self._queue else self.handler
        answer = answer(seen) if callable(answer) else answer
        if isinstance(answer, Reply):
            return answer
        text, calls = (
            (answer, []) if isinstance(answer, str) else ("", answer if isinstance(answer, list) else [answer])
        )
        return seen.writer(text, calls, seen.json.get("model", "gpt-4o"), seen.json.get("stream", False))


class _Listener(ThreadingHTTPServer):
    request_queue_size = 256

    def verify_request(self, request, client_address):
        self.owner.connections += 1
        return True

    def handle_error(self, request, client_address):
        with suppress(ConnectionError):
            raise


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        owner = self.server.owner
        headers = {name.lower(): value for name, value in self.headers.items()}
        seen = Seen(self.command, self.path, headers, self.read_body())
        try:
            if owner.stopping.is_set():
                raise Cut
            self.write_reply(owner.reply_to(seen))
        except Cut:
            self.close_connection = True

    do_GET = do_POST = do_PUT = do_DELETE = do_HEAD = answer

    def read_body(self):
        if self.headers.get("transfer-encoding") != "chunked":
            length = int(self.headers.get("content-length", 0))
            if len(body := self.rfile.read(length)) < length:
                raise ConnectionResetError  # The client was killed halfway.
            return body
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def write_reply(self, reply):
        self.send_response(reply.status)
        for name, values in reply.headers.items():
            for value in values if isinstance(values, list) else [values]:
                self.send_header(name, value)
        if isinstance(reply.body, bytes):
            self.send_header("content-length", str(len(reply.body)))
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else reply.body)
            return
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        for chunk in reply.body:
            self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *args):
        pass
