"""Running things side by side, and leaving nothing behind."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

_Result = TypeVar("_Result")


async def together(jobs: Sequence[Callable[[], Awaitable[_Result]]], limit: int | None = None) -> list[_Result]:
    """The results in order. The first failure cancels the rest, and is raised as it is."""
    if len(jobs) < 2 or limit == 1:
        return [await job() for job in jobs]
    results: list[Any] = [None] * len(jobs)
    waiting = iter(enumerate(jobs))

    async def work(first: tuple[int, Callable[[], Awaitable[_Result]]]) -> None:
        results[first[0]] = await first[1]()
        for position, job in waiting:
            results[position] = await job()

    workers = [asyncio.create_task(work(next(waiting))) for _ in range(min(limit or len(jobs), len(jobs)))]
    try:
        await asyncio.gather(*workers)
    finally:
        await cancel_all(workers)
    return results


async def cancel_all(tasks: Iterable["asyncio.Future[Any]"]) -> None:
    """Cancel them and wait until they are gone, even if this task is cancelled again meanwhile."""
    tasks = list(tasks)
    cancelled = None
    for task in tasks:
        # One that is already cleaning up after a cancellation may finish doing so.
        if not (isinstance(task, asyncio.Task) and task.cancelling()):
            task.cancel()
    while pending := [task for task in tasks if not task.done()]:
        try:
            await asyncio.wait(pending)
        except asyncio.CancelledError as error:
            cancelled = error
            for task in pending:
                task.cancel()
    for task in tasks:
        if not task.cancelled():
            task.exception()
    if cancelled is not None:
        raise cancelled


def is_async(function: Callable[..., Any]) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


async def invoke(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function of either kind. A sync one runs in a thread, so that it cannot block the loop."""
    result = function(*args, **kwargs) if is_async(function) else await asyncio.to_thread(function, *args, **kwargs)
    return await result if inspect.isawaitable(result) else result


async def close(resource: object) -> None:
    """With its `aclose` or its `close`, if it has either."""
    if method := getattr(resource, "aclose", None) or getattr(resource, "close", None):
        await invoke(method)
