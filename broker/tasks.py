"""Ending background tasks."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

_CANCEL_PAUSE, _CHECK_PAUSE = 5.0, 0.1

_Result = TypeVar("_Result")


async def end_tasks(tasks: Sequence[asyncio.Task[Any]]) -> None:
    """A task whose own timeout has just run out looks cancelled, but goes on. So all are checked
    again."""
    timer: asyncio.TimerHandle

    def cancel() -> None:
        nonlocal timer
        for task in tasks:
            if not task.cancelling():  # A second time would cut its clean-up short.
                task.cancel()
        timer = asyncio.get_running_loop().call_later(_CHECK_PAUSE, cancel)

    cancel()
    try:
        await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        timer.cancel()


async def end_despite_aiomqtt(task: asyncio.Task[None]) -> None:
    """Its waits can swallow a cancellation, so that is repeated."""
    if not task.cancelling():
        task.cancel()
    while not (await asyncio.wait([task], timeout=_CANCEL_PAUSE))[0]:
        task.cancel()


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """For the length of the block."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


@asynccontextmanager
async def beside(work: Coroutine[Any, Any, _Result]) -> AsyncIterator[asyncio.Task[_Result]]:
    """Like `in_background`, but a failure of the work ends the block, and is raised from it.

    The block's own exception comes first. A `TaskGroup` would put the work's in its place, and
    overlook work that ends with somebody else's cancellation.
    """
    task, is_open, has_failed = asyncio.create_task(work), True, False

    def on_done(_: object) -> None:
        nonlocal has_failed
        if is_open and (task.cancelled() or task.exception()):
            has_failed = True
            scope.reschedule(0)

    try:
        async with asyncio.timeout(None) as scope:
            task.add_done_callback(on_done)
            try:
                yield task
            finally:
                is_open = False
    except TimeoutError:
        if not has_failed:
            raise
    finally:
        has_ended = task.done()
        await end_tasks([task])
    if has_ended or not task.cancelled():
        task.result()
