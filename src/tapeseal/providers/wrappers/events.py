"""Each step that a wrapper takes, for whoever is watching this task."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Watcher = Callable[[str, dict[str, Any]], object]
_watchers: ContextVar[tuple[Watcher, ...]] = ContextVar("tapeseal_watchers", default=())


@contextmanager
def watch(watcher: Watcher) -> Iterator[None]:
    """Call `watcher(name, data)` for each step that a wrapper takes inside this block."""
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


def emit(name: str, /, **data: Any) -> None:
    for watcher in _watchers.get():
        try:
            watcher(name, dict(data))
        except Exception:
            logging.getLogger("tapeseal").exception("a watcher of %s failed", name)
