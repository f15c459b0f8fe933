"""Calling the user's functions, which may be plain or `async`."""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from inspect import isawaitable, iscoroutine
from typing import Any, TypeAlias, TypeVar

from mergecast.broker.tasks import beside

MOST_WAITING = 10_000
"""Calls of one `async` callback that may wait for their turn. Another pushes out the oldest."""
LAST_CALLS = 2.0
"""Seconds that the waiting calls get once the agent has failed or been cancelled."""

_Value = TypeVar("_Value")

Callback: TypeAlias = Callable[[_Value], object] | None


async def call(callback: Callback[_Value], value: _Value) -> object:
    result = callback(value) if callback else None
    return await result if isawaitable(result) else result


class _Backlog:
    def __init__(self, callback: Callable[[Any], object]) -> None:
        self._callback = callback
        self._calls: deque[Coroutine[Any, Any, object]] = deque()
        self._has_news, self._is_closing = asyncio.Event(), False
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._failure: Exception | None = None

    def add(self, value: object) -> None:
        if threading.get_ident() != self._thread:
            self._loop.call_soon_threadsafe(self.add, value)
            return
        if self._is_closing:
            return
        try:
            result = self._callback(value)
        except Exception as error:
            # The agent may call from where an exception is only logged, or is taken for its own.
            self._failure = error
            self.finish()
            return
        if iscoroutine(result):
            if len(self._calls) >= MOST_WAITING:
                self._calls.popleft().close()
            self._calls.append(result)
            self._has_news.set()

    async def work_off(self) -> None:
        while self._calls or not self._is_closing:
            if self._calls:
                await self._calls.popleft()
            else:
                self._has_news.clear()
                await self._has_news.wait()
        if self._failure:
            raise self._failure

    def finish(self) -> None:
        self._is_closing = True
        self._has_news.set()

    def discard(self) -> None:
        while self._calls:
            self._calls.pop().close()


@asynccontextmanager
async def as_plain(callback: Callable[[Any], object]) -> AsyncIterator[Callable[[Any], None]]:
    """An agent must not wait for its user. So `async` calls run beside it, one after another.

    A call that fails ends the block. The block's end waits for the last call, if only briefly
    after a failure: it may tell of files that were replaced.
    """
    backlog = _Backlog(callback)
    try:
        async with beside(backlog.work_off()) as task:
            patience: float | None = LAST_CALLS
            try:
                yield backlog.add
                patience = None
            finally:
                backlog.finish()
                await asyncio.wait([task], timeout=patience)
    finally:
        backlog.discard()
