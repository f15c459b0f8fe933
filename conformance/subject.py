"""The program under test."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from mergecast.protocol import InputError

_MOST_OUTPUT_BYTES = 16 * 1024 * 1024


class Subject:
    def __init__(self, command: Sequence[str], on_exit: Callable[[], None]) -> None:
        self._output = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        # The suite's own MERGECAST_* variables would otherwise pass for the agent's options.
        env = {name: text for name, text in os.environ.items() if not name.startswith("MERGECAST_")}
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=self._output[0],
                stderr=self._output[1],
                env=env,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
        self._waiter = ThreadPoolExecutor(1)
        ended = asyncio.get_running_loop().run_in_executor(self._waiter, self._process.wait)
        ended.add_done_callback(lambda _: on_exit())

    @property
    def exit_code(self) -> int | None:
        return self._process.returncode

    def stop(self) -> tuple[str, str]:
        """End it and anything that it started. Return its standard output and error."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if sys.platform == "win32":
                self._process.kill()
            elif self.exit_code is None:
                os.killpg(self._process.pid, signal.SIGKILL)
        self._waiter.shutdown()
        texts = []
        for file in self._output:
            file.seek(0)
            texts.append(file.read(_MOST_OUTPUT_BYTES).decode(errors="replace"))
        return texts[0], texts[1]

    def close(self) -> None:
        for file in self._output:
            file.close()
