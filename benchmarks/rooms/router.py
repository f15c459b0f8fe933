"""How often the data crosses a slow router that lies between the sharer and joiners."""

from benchmarks import table
from benchmarks.rooms import cells
from benchmarks.rooms.room import MIB, opened
from support import lan

SIZES = (4,)
_BESIDE_THE_SHARER = 0, 2
_MIB, _RATE = 16, "20mbit"
_TARGET = 1.3


def run(options):
    titles = "Seconds", "MiB across the router", "Copies across the router"
    table.head("MiB", "Joiners beyond the router", "Beside the sharer", *titles)
    for mib in options.mib or [_MIB]:
        for size in options.sizes or SIZES:
            for beside in _BESIDE_THE_SHARER:
                room, crossed = _measure(size, beside, mib, options)
                copies = cells.ratio(None if room.problem else crossed, room.size, _TARGET)
                table.row(mib, size, beside, cells.seconds(room), f"{crossed / MIB:.1f}", copies)
                yield room


def _measure(size, beside, mib, options):
    with lan.routed_hosts(1 + beside, size, _RATE) as (near, far, router):
        with opened(f"router-{mib}mib-{size}-{beside}", near + far, mib, options) as room:
            room.share()
            room.see_out(room.join_at_once())
        return room, router.bytes_crossed()
