import asyncio
from contextlib import suppress

import pytest

from mergecast.broker.tasks import beside, end_tasks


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


async def failing_to_clean_up():
    try:
        await asyncio.Event().wait()
    finally:
        raise OSError


async def cancelled_from_within():
    future = asyncio.get_running_loop().create_future()
    future.cancel()
    await future


async def run_beside(work, error=None, *, waits=False):
    async with beside(work):
        await (asyncio.Event().wait() if waits else asyncio.sleep(0))
        if error:
            raise error


@pytest.mark.parametrize(
    ("work", "options", "raised"),
    [
        (failing_to_clean_up, {}, OSError),
        (failing_to_clean_up, {"error": KeyError}, KeyError),
        (failing_to_clean_up, {"error": TimeoutError}, TimeoutError),
        (cancelled_from_within, {"waits": True}, asyncio.CancelledError),
    ],
)
async def test_no_error_beside_a_block_is_lost_and_the_blocks_own_comes_first(
    work, options, raised
):
    async with asyncio.timeout(10):
        with pytest.raises(raised) as caught:
            await run_beside(work(), **options)
    assert caught.type is raised
    assert not asyncio.current_task().cancelling()
