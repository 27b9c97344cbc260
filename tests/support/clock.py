import asyncio
import heapq
import itertools
import weakref

from tapeseal.runtime import Clock

_in_threads = weakref.WeakSet()


def noting_threads(in_thread):
    """So that a clock can tell a sync function that is still at work from one that is asleep."""

    def noted(job):
        _in_threads.add(future := in_thread(job))
        return future

    return noted


class FakeClock(Clock):
    """Time stands still until every task is asleep, and then jumps to the first that wakes."""

    def __init__(self, start=1_000_000.0):
        self.time = self.start = start
        self.slept = []
        self._sleepers = []
        self._numbers = itertools.count()

    @property
    def elapsed(self):
        return self.time - self.start

    def now(self):
        return self.time

    async def sleep(self, seconds):
        self.slept.append(seconds)
        mine = (self.time + seconds, next(self._numbers))
        heapq.heappush(self._sleepers, mine)
        try:
            turns = 0
            while turns < 30:
                await asyncio.sleep(0)
                turns = turns + 1 if self._sleepers[0] == mine else 0
                loop = asyncio.get_running_loop()
                if working := [job for job in list(_in_threads) if job.get_loop() is loop and not job.done()]:
                    _in_threads.difference_update((await asyncio.wait(working, timeout=2))[1])  # Those are stuck.
                    turns = 0
            self.time = max(self.time, mine[0])
        finally:
            self._sleepers.remove(mine)
            heapq.heapify(self._sleepers)
