"""`dying.py FILE WORDS...` runs a command, and dies by SIGKILL at its first change to FILE.

It never opens FILE, as that would wait for any lease that the command holds on it.
"""

import os
import runpy
import signal
import sys
from pathlib import Path

watched = Path(sys.argv.pop(1))
at_first = watched.stat()


def is_replaced_or_resized():
    if not watched.exists():
        return True
    now = watched.stat()
    return (now.st_ino, now.st_size) != (at_first.st_ino, at_first.st_size)


def mortal(name):
    function = getattr(os, name)

    def call(target, *arguments, **options):
        result = function(target, *arguments, **options)
        is_written = name == "pwrite" and os.path.samestat(os.fstat(target), at_first)
        if is_written or is_replaced_or_resized():
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    return call


for name in ("pwrite", "ftruncate", "rename", "replace", "unlink"):
    setattr(os, name, mortal(name))
runpy.run_module("mergecast.cli", run_name="__main__")
