import asyncio
from contextlib import suppress

from mergecast.broker.tasks import end_tasks


async def test_a_task_is_ended_even_as_its_own_timeout_runs_out():
    async def waiting():
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                await asyncio.Event().wait()
        await asyncio.Event().wait()

    task = asyncio.create_task(waiting())
    for _ in range(10):
        if not task.cancelling():
            await asyncio.sleep(0)
    assert task.cancelling()
    async with asyncio.timeout(10):
        await end_tasks([task])
    assert task.cancelled()
