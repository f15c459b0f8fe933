"""Calling the user's functions, which may be plain or `async`."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from inspect import isawaitable, iscoroutine
from typing import Any, TypeAlias, TypeVar

from mergecast.broker.tasks import beside

MOST_WAITING = 10_000
"""Calls of one `async` callback that may wait for their turn. Another pushes out the oldest."""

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

    def add(self, value: object) -> None:
        if iscoroutine(result := self._callback(value)):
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

    def finish(self) -> None:
        self._is_closing = True
        self._has_news.set()

    def discard(self) -> None:
        while self._calls:
            self._calls.pop().close()


@asynccontextmanager
async def as_plain(callback: Callable[[Any], object]) -> AsyncIterator[Callable[[Any], None]]:
    """An agent must not wait for its user. So `async` calls run beside it, one after another.

    A block that ends well waits for the last of them, and one that fails ends the block.
    """
    backlog = _Backlog(callback)
    try:
        async with beside(backlog.work_off()) as task:
            yield backlog.add
            backlog.finish()
            await asyncio.wait([task])
    finally:
        backlog.discard()
