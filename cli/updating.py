"""`--on-update`: running the user's command after a version has gone in."""

import asyncio
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from mergecast.protocol import MergecastError

LONGEST_UPDATE = 3600.0

_LAST_WORDS = 5.0


async def run_command(command: str, folder: Path, as_json: bool, version: int) -> None:
    """In the folder, by the shell. Its output keeps out of ours if that is JSON."""
    top = folder.absolute()  # noqa: ASYNC240
    variables = {**os.environ, "MERGECAST_VERSION": str(version), "MERGECAST_FOLDER": str(top)}
    try:
        process = await asyncio.create_subprocess_shell(
            command,
            stdin=subprocess.DEVNULL,
            stdout=2 if as_json else None,
            cwd=top,
            env=variables,
            start_new_session=True,
        )
    except OSError as error:
        raise MergecastError(f"cannot run --on-update: {error.strerror}") from None
    try:
        async with asyncio.timeout(LONGEST_UPDATE):
            code = await process.wait()
    except TimeoutError:
        raise MergecastError(
            f"--on-update was stopped after an hour, at version {version}"
        ) from None
    finally:
        await _stop(process)
    if code:
        ending = f"exit code {code}" if code > 0 else f"signal {-code}"
        raise MergecastError(f"--on-update ended with {ending}, at version {version}")


async def _stop(process: asyncio.subprocess.Process) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.returncode is None:
            with suppress(OSError, TimeoutError):
                os.killpg(process.pid, number)
                await asyncio.wait_for(process.wait(), _LAST_WORDS)
