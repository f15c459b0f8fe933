"""How the program ends."""

import signal
from collections.abc import Awaitable
from contextlib import suppress
from enum import IntEnum
from typing import TypeVar

import typer

_Result = TypeVar("_Result")

_received: list[int] = []


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INCOMPLETE = 3


def stop_signals() -> list[signal.Signals]:
    """A terminal that closes is one too, unless `nohup` has said otherwise."""
    hang_up = getattr(signal, "SIGHUP", None)
    is_heeded = hang_up and signal.getsignal(hang_up) is not signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([hang_up] if hang_up and is_heeded else [])]


def was_stopped() -> bool:
    return bool(_received)


def run_until_stopped(job: Awaitable[_Result], *, stopping_is_success: bool = False) -> _Result:
    """Run `job`. A stop signal cancels it, so that it cleans up, and then ends the program."""
    import asyncio  # slow to import, and planning needs none of it

    from mergecast.broker.processes import run_on_selector_loop

    _received.clear()

    async def supervised() -> _Result:
        task = asyncio.ensure_future(job)

        def stop(number: int) -> None:
            _received.append(number)
            task.cancel()

        with suppress(NotImplementedError):  # Windows, where the runner itself handles Ctrl-C
            for number in stop_signals():
                asyncio.get_running_loop().add_signal_handler(number, stop, number)
        return await task

    try:
        return run_on_selector_loop(supervised())
    except (asyncio.CancelledError, KeyboardInterrupt):
        by_convention = 128 + (_received[0] if _received else signal.SIGINT)
        raise typer.Exit(Exit.DONE if stopping_is_success else by_convention) from None
