"""`mergecast share` and `join` in rooms that are large, late, routed or have a troubled member.

It needs root to make the hosts, but every member runs as an ordinary user with the stock limits on
socket buffers. The copy of each joiner that exits well is compared with the original. A run that
fails or outlasts the limit is shown as such, and the others still get their turn.
"""

import argparse
import shutil
import signal
import sys
from pathlib import Path

from benchmarks.race import positive
from benchmarks.racing import sharing, user
from benchmarks.rooms import chatter, late, router, size, sleep, trouble, volume
from benchmarks.rooms.patients import PATIENTS
from support import lan

CASES = {
    "size": size,
    "chatter": chatter,
    "late": late,
    "router": router,
    "trouble": trouble,
    "sleep": sleep,
    "volume": volume,
}
MEDIA = list(dict.fromkeys(size.MEDIA + trouble.MEDIA))
STARTS = "default", "together"

_MOST_JOINERS = 250  # A subnet has 254 addresses, and not all are for joiners.
_NEIGHBOUR_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")


def why_unavailable(options):
    joiners = max(max(options.sizes or CASES[name].SIZES) for name in options.cases)
    if joiners > _MOST_JOINERS:
        return f"a room holds at most {_MOST_JOINERS} joiners"
    # All namespaces share one table, and each host may need an entry for every other.
    needed = joiners * (joiners + 1)
    if _NEIGHBOUR_LIMIT.exists() and (limit := int(_NEIGHBOUR_LIMIT.read_text())) < needed:
        return (
            f"{joiners} joiners need {needed} entries in the neighbour table, which holds {limit}: "
            "raise net.ipv4.neigh.default.gc_thresh2 and gc_thresh3, or choose smaller --sizes"
        )
    for name in {"size", "trouble"} & set(options.cases):
        if not set(options.media) & set(CASES[name].MEDIA):
            return f"the media of `{name}` are {' and '.join(CASES[name].MEDIA)}"
    return lan.why_unavailable() if shutil.which("cc") else "install Debian's gcc"


def case(text):
    """With `choices`, Python 3.11 would refuse an empty list of cases."""
    if text not in CASES:
        raise ValueError(text)
    return text


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", type=case, default=list(CASES), metavar="CASE", help=", ".join(CASES))
    add("--sizes", nargs="+", type=positive, metavar="N", help="joiners, if not the case's")
    add("--mib", nargs="+", type=positive, help="sizes of the data, if not the case's")
    add("--media", nargs="+", choices=MEDIA, default=MEDIA, help="for `size` and `trouble`")
    add(
        "--starts",
        nargs="+",
        choices=STARTS,
        default=STARTS,
        help="for `chatter`, `late` and `sleep`",
    )
    add("--troubles", nargs="+", choices=PATIENTS, default=PATIENTS, help="for `trouble`")
    add("--limit", type=positive, default=300, metavar="SECONDS", help="for each run")
    add("--logs", type=Path, metavar="DIR", help="keep what each process printed and took")
    return parser.parse_args()


def main():
    options = parse()
    if reason := why_unavailable(options):
        sys.exit(f"cannot run: {reason}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove the hosts and copies
    if user.capabilities():
        print("The user keeps the right to read any file, as only root may read this Python.")
    sharing.compile_as_pip_does()
    problems = []
    for name in options.cases:
        print(f"\n{name}: {CASES[name].__doc__}")
        problems += [room.problem for room in CASES[name].run(options)]
    sys.exit("some runs failed or did not finish" if any(problems) else 0)


if __name__ == "__main__":
    main()
