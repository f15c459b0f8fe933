"""The installed command, run as a user runs it."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from support.brokers import wait_for

MERGECAST = [sys.executable, "-P", "-m", "mergecast.cli"]
ROOT = Path(__file__).parents[2]


class Program:
    """A process whose output can be awaited while it runs."""

    def __init__(self, *arguments, command=MERGECAST, env=None, **options):
        self._files = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        self.process = subprocess.Popen(
            [*command, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=self._files[0],
            stderr=self._files[1],
            env={**os.environ, **(env or {})},
            **options,
        )

    def _text(self, number):
        return os.pread(self._files[number].fileno(), 1 << 26, 0).decode()

    @property
    def stdout(self):
        return self._text(0)

    @property
    def stderr(self):
        return self._text(1)

    def wait_for_output(self, text, times=1, timeout=60):
        def has_appeared():
            ended, output = self.process.poll() is not None, self.stdout + self.stderr
            assert output.count(text) >= times or not ended, f"ended without {text!r}:\n{output}"
            return output.count(text) >= times

        try:
            wait_for(has_appeared, repr(text), timeout)
        except AssertionError as error:
            error.add_note((self.stdout + self.stderr)[-4000:])
            raise

    def finish(self, code=0, timeout=120):
        assert self.process.wait(timeout) == code, self.stdout + self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return self

    def result(self, code=0, timeout=120):
        return json.loads(self.finish(code, timeout).stdout)

    def close(self):
        self.process.kill()
        self.process.wait()
        for file in self._files:
            file.close()
