"""Shares in this process, confined to loopback."""

import asyncio
from contextlib import asynccontextmanager

from mergecast.agents import join, share

HERE = "127.0.0.1"


@asynccontextmanager
async def shared(folder, **options):
    """Gives the `Share`."""
    ready = asyncio.get_running_loop().create_future()
    task = asyncio.create_task(share(folder, on_ready=ready.set_result, interface=HERE, **options))
    try:
        await asyncio.wait([ready, task], return_when=asyncio.FIRST_COMPLETED)
        yield (ready if ready.done() else task).result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def pass_on(source, copy, sharer=None, **options):
    """Share with the options in `sharer`, join once, and return the joiner's result."""
    async with shared(source, **(sharer or {})) as ready:
        return await join(ready.ticket, copy, interface=HERE, **options)
