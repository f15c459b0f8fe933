"""A shell to type the manual's commands into."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path


class Shell:
    def __init__(self, process):
        self._process = process

    def run(self, commands):
        """Return what they print. Functions, variables and background jobs last."""
        self._process.stdin.write(f"{commands}\nprintf '\\n\\0\\n'\n")
        self._process.stdin.flush()
        lines = []
        while (line := self._process.stdout.readline()) != "\0\n":
            assert line, f"one of these failed:\n{commands}\n{''.join(lines)}"
            lines.append(line)
        return "".join(lines).strip()

    def listening_hosts(self):
        """One for each port that a program of this shell listens on."""
        pids = self.run("pgrep --pgroup $$").split()
        rows = self.run("ss --listening --tcp --udp --numeric --processes").splitlines()
        ours = (row for row in rows if any(f"pid={pid}," in row for pid in pids))
        return [row.split()[4].rpartition(":")[0] for row in ours]


@contextmanager
def running_shell(folder):
    """It ends at the first command that fails. All that it started ends with the block."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with subprocess.Popen(
        ["bash", "-e"],
        cwd=folder,
        env={"PATH": path, "LANG": "C.UTF-8", "HOME": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield Shell(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
