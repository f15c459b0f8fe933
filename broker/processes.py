"""Child processes that do not outlive their parent."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

STOP_TIMEOUT = 10.0

_Result = TypeVar("_Result")


class Child:
    """Lines of text in both directions. Reading uses a thread, since the selector event loop
    that aiomqtt needs has no subprocess support on Windows."""

    def __init__(self, process: subprocess.Popen[str], thread: ThreadPoolExecutor) -> None:
        self.process = process
        self._thread = thread

    def send(self, line: str) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):  # a child that has died shows as an empty line
            self.process.stdin.write(line + "\n")
            self.process.stdin.flush()

    async def read_line(self) -> str:
        """The next line, or "" once the child has ended."""
        assert self.process.stdout
        loop = asyncio.get_running_loop()
        line: str = await loop.run_in_executor(self._thread, self.process.stdout.readline)
        return line


@contextlib.asynccontextmanager
async def child_process(*command: str, inherited: Sequence[int] = ()) -> AsyncIterator[Child]:
    """Start a program that calls `stop_with_parent`, and see that it has ended afterwards."""
    # Its own session keeps Ctrl-C from it, so that the parent decides what stops first.
    process = subprocess.Popen(  # noqa: ASYNC220
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        pass_fds=inherited,
    )
    thread = ThreadPoolExecutor(1)
    try:
        yield Child(process, thread)
    finally:
        assert process.stdin
        with contextlib.suppress(OSError):
            process.stdin.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(process.wait, STOP_TIMEOUT)
        finally:
            process.kill()
            process.wait()
            thread.shutdown()
            if process.stdout:
                process.stdout.close()


def stop_with_parent(stop: Callable[[], object]) -> None:
    """In the child: call `stop` from a thread once the parent closes our input, or dies."""

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 4096):
            pass
        stop()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_on_selector_loop(main: Coroutine[Any, Any, _Result]) -> _Result:
    """`asyncio.run`, on the only kind of event loop that aiomqtt can use on Windows."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)
