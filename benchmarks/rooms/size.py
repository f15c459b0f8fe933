"""How the time grows with the number of joiners that start at once."""

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells
from benchmarks.rooms.room import MIB, opened

SIZES = 25, 100, 200
MEDIA = "switch", "unicast"
_MIB = 8
_TARGETS = {(100, 25): 5}


def run(options):
    sizes = sorted(options.sizes or SIZES)
    titles = "Seconds", "Processor seconds", "MiB on the wire", f"Time over that of {sizes[0]}"
    table.head("MiB", "Multicast", "Joiners", *titles)
    for mib in options.mib or [_MIB]:
        for medium in (each for each in MEDIA if each in options.media):
            times = {}
            for size in sizes:
                room = _measure(size, mib, medium, options)
                times[size], target = cells.time_of(room), _TARGETS.get((size, sizes[0]))
                table.row(
                    mib,
                    "yes" if medium == "switch" else "no",
                    size,
                    cells.seconds(room),
                    f"{room.outcome.processor_seconds:.1f}",
                    f"{room.outcome.wire_bytes / MIB:.1f}",
                    cells.ratio(times[size], times[sizes[0]], target),
                )
                yield room


def _measure(size, mib, medium, options):
    with (
        network.hosts_on(medium, size + 1, None) as hosts,
        opened(f"size-{mib}mib-{medium}-{size}", hosts, mib, options) as room,
    ):
        room.share()
        room.see_out(room.join_at_once())
    return room
