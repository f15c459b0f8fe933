"""An ordinary user of a stock system, as whom every contestant runs."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from support.programs import ROOT

STOCK_BUFFER = 212_992
LARGE_BUFFER = 4 << 20

_NOBODY = 65534
_DROP = ["setpriv", f"--reuid={_NOBODY}", f"--regid={_NOBODY}", "--clear-groups"]
_MAY_READ = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]


class User:
    def __init__(self, scratch, receive_limit=STOCK_BUFFER):
        self._preload = scratch / f"buffer-limits-{receive_limit}.so"
        if not self._preload.exists():
            limits = f"-DRMEM_MAX={receive_limit}", f"-DWMEM_MAX={STOCK_BUFFER}"
            source = Path(__file__).with_name("buffer_limits.c")
            build = ["cc", "-shared", "-fPIC", "-O2", *limits, "-o", self._preload, source]
            subprocess.run(build, check=True)

    def command(self, home, *words):
        settings = f"HOME={home}", f"XDG_STATE_HOME={home}/state", f"LD_PRELOAD={self._preload}"
        return [*_DROP, *capabilities(), "env", f"--chdir={home}", *settings, *words]


def hand_over(folder):
    for path in (folder, *folder.rglob("*")):
        os.chown(path, _NOBODY, _NOBODY)


def largest_buffer():
    """The preloaded limit can only lower this machine's own."""
    return int(Path("/proc/sys/net/core/rmem_max").read_text())


@cache
def capabilities():
    """None, unless Python or the code lies where only root may read, as in root's home."""
    needed = Path(sys.executable).resolve(), Path(sys.prefix), ROOT
    is_open = all(subprocess.call([*_DROP, "test", "-r", path]) == 0 for path in needed)
    return [] if is_open else _MAY_READ
