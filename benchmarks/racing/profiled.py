"""Runs the command line with a profile of every thread: profiled.py FOLDER ARGUMENTS...

The clock is each thread's processor time, so that waiting for a core or a lock counts as nothing.
Profiling makes every call dearer, and so overstates small functions.
"""

import cProfile
import pstats
import sys
import threading
import time
from pathlib import Path

from mergecast.cli.__main__ import main

_LINES = 70
_profiles = []


class _ThreadProfile(cProfile.Profile):
    def create_stats(self):
        self.snapshot_stats()  # Stopping it from here would read the wrong thread's clock.


def _profile_this_thread(*_):
    _profiles.append(profile := _ThreadProfile(time.thread_time_ns, 1e-9))
    profile.thread = threading.current_thread().name
    profile.enable()


def _report(folder):
    with (folder / "profile.txt").open("w") as text:
        together = pstats.Stats(stream=text)
        for profile in _profiles:
            alone = pstats.Stats(profile)
            print(f"{alone.total_tt:7.2f} s in {profile.thread}", file=text)
            together.add(alone)
        together.dump_stats(folder / "profile.pstats")
        together.strip_dirs()
        for order in ("tottime", "cumtime"):
            together.sort_stats(order).print_stats(_LINES)


if __name__ == "__main__":
    output = Path(sys.argv.pop(1))
    threading.setprofile(_profile_this_thread)
    _profile_this_thread()
    try:
        main()
    finally:
        _profiles[0].disable()
        _report(output)
