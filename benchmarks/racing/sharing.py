"""`mergecast share` and `mergecast join`, from the launch of the joiners to the last one's exit.

That includes starting, finding the sharer, hashing, backups, verifying and fsync. The sharer has
printed its ticket beforehand.
"""

import compileall
import subprocess
import sys
import sysconfig
from functools import cache
from pathlib import Path

from support.programs import MERGECAST, ROOT
from support.shares import ticket_of

_PROFILED = [sys.executable, "-P", Path(__file__).with_name("profiled.py")]


def run(heat, via=None, *, profile=False):
    """With `profile`, the first joiner leaves one in the heat's scratch folder."""
    heat.lay_out(needs_source=True)
    options = ["--via", via] if via else []
    source, *hosts = heat.hosts
    ticket = ticket_of(heat.start(source, *MERGECAST, "share", heat.original, *options))
    commands = [MERGECAST] * len(hosts)
    if profile:
        commands[0] = [*_PROFILED, heat.scratch]
    with heat.timed():
        heat.finish(
            [
                heat.start(host, *command, "join", ticket, folder, *options)
                for host, command, folder in zip(hosts, commands, heat.folders[1:], strict=True)
            ]
        )


@cache
def has_via():
    return "--via" in subprocess.check_output([*MERGECAST, "join", "--help"], text=True)


def compile_as_pip_does():
    """The user may not write bytecode here, and so would compile every module at every start."""
    ours = [path.parent for path in ROOT.glob("*/py.typed")]
    for folder in (*ours, sysconfig.get_path("purelib")):
        compileall.compile_dir(folder, quiet=2)
