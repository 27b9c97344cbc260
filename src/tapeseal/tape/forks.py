"""A forked child has only a copy of the tape. What it does there must still fail the run."""

import mmap
import os

from tapeseal.errors import CassetteError

_SIZE = 200


class Forks:
    def __init__(self) -> None:
        self._process = os.getpid()
        self._shared = mmap.mmap(-1, _SIZE)

    def check(self, label: str, source: str) -> None:
        if os.getpid() != self._process:
            self._shared[:] = label.encode()[:_SIZE].ljust(_SIZE, b"\0")
            raise self.error(source) or CassetteError()

    def error(self, source: str) -> CassetteError | None:
        label = self._shared[:].rstrip(b"\0").decode(errors="replace")
        advice = "Use threads, wrap the function that forks in tape.tool(...), or name the host in allow_hosts="
        message = f"{source}: a forked process called {label}, and only this process can use the tape. {advice}."
        return CassetteError(message) if label else None
