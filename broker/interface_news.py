"""Learning that this machine's addresses or routes may have changed."""

import asyncio
import socket
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress

from mergecast.broker.tasks import in_background

LOOK_PAUSE = 1.0
"""Seconds between looks, where the system does not tell."""

_LOOK_PAUSE_IF_TOLD = 30.0
_LINKS, _IPV4_ADDRESSES, _IPV4_ROUTES, _IPV6_ADDRESSES, _IPV6_ROUTES = 1, 0x10, 0x40, 0x100, 0x400


@asynccontextmanager
async def on_changes(look: Callable[[], object]) -> AsyncIterator[None]:
    """Call `look` at each change, and now and then besides, for the length of the block."""
    loop, pause = asyncio.get_running_loop(), LOOK_PAUSE

    def on_news(news: socket.socket) -> None:
        with suppress(OSError):
            news.recv(1)  # The rest of the message is discarded.
        look()

    async def poll() -> None:
        while True:
            await asyncio.sleep(pause)
            look()

    with ExitStack() as stack:
        if sys.platform == "linux":
            with suppress(OSError):  # A sandbox may forbid it.
                news = stack.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
                news.bind(
                    (0, _LINKS | _IPV4_ADDRESSES | _IPV4_ROUTES | _IPV6_ADDRESSES | _IPV6_ROUTES)
                )
                news.setblocking(False)
                loop.add_reader(news, on_news, news)
                stack.callback(loop.remove_reader, news)
                pause = _LOOK_PAUSE_IF_TOLD
        async with in_background(poll()):
            yield
