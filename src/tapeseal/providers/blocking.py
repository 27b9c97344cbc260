"""A sync client's response, read in a thread of its own and torn down when its reader goes away."""

import asyncio
import contextvars
import socket
import sys
import threading
from collections.abc import AsyncGenerator, Generator
from contextlib import closing, suppress
from typing import TypeVar

_Item = TypeVar("_Item")


async def in_thread(items: Generator[_Item]) -> AsyncGenerator[_Item]:
    loop = asyncio.get_running_loop()
    queue: asyncio.Queue[tuple[_Item] | BaseException | None] = asyncio.Queue()
    abandoned = threading.Event()

    def send(message: tuple[_Item] | BaseException | None) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(queue.put_nowait, message)

    def run() -> None:
        try:
            with closing(items):
                for item in items:
                    if abandoned.is_set():
                        return
                    send((item,))
            send(None)
        except BaseException as error:
            send(error)

    # Not the loop's pool: it is small, and a stream would hold one of its threads for minutes.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    thread.start()
    try:
        while (message := await queue.get()) is not None:
            if isinstance(message, BaseException):
                raise message
            yield message[0]
    finally:
        abandoned.set()
        _interrupt(thread)


def _interrupt(thread: threading.Thread) -> None:
    """Shut the HTTP/1.1 connection that the thread is waiting on. No public API reaches it before a response exists."""
    frame = sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        owner = frame.f_locals.get("self")
        if type(owner).__name__ == "HTTP11Connection":
            with suppress(AttributeError, OSError):
                # The plain socket's method, since the TLS one is not safe beside a read in progress.
                socket.socket.shutdown(owner._network_stream.get_extra_info("socket"), socket.SHUT_RDWR)  # type: ignore[union-attr]
            return
        frame = frame.f_back
