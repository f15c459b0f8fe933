"""How time and memory grow with the size of the folder. It needs 30 GiB of disk."""

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells
from benchmarks.rooms.room import opened

SIZES = (2,)
_MIB = 1024, 10 * 1024


def run(options):
    table.head("MiB", "Joiners", "Seconds", "Time over the first", "Largest member's MiB")
    for size in options.sizes or SIZES:
        rooms = []
        for mib in options.mib or _MIB:
            rooms.append(room := _measure(size, mib, options))
            growth = cells.ratio(cells.time_of(room), cells.time_of(rooms[0]), None)
            peak = max((each.peak_mib for each in room.members), default=0)
            table.row(mib, size, cells.seconds(room), growth, f"{peak:.0f}")
            yield room


def _measure(size, mib, options):
    with (
        network.hosts_on("switch", size + 1, None) as hosts,
        opened(f"volume-{mib}mib-{size}", hosts, mib, options) as room,
    ):
        room.share()
        room.see_out(room.join_at_once(), lambda: [each.read_memory() for each in room.members])
    return room
