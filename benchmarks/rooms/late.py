"""What it costs a joiner to arrive after others."""

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells
from benchmarks.rooms.room import RunError, opened

SIZES = (9,)
_MIBS, _MBIT = (24, 96), 100
_SECONDS_APART = 2.5
_TARGETS = {"default": 1.3}


def run(options):
    titles = "Seconds of a lone joiner", "Seconds of the last", "Ratio", "Copies on the wire"
    table.head("MiB", "Start", "Joiners", "Seconds of all", *titles)
    for mib in options.mib or _MIBS:
        lone, _ = _measure(1, mib, "default", options)
        yield lone
        for size in options.sizes or SIZES:
            for start in options.starts:
                room, last = _measure(size, mib, start, options)
                table.row(
                    *(mib, start, size, cells.seconds(room), cells.seconds(lone)),
                    cells.NOTHING if last is None else f"{last:.1f}",
                    cells.ratio(last, cells.time_of(lone), _TARGETS.get(start)),
                    cells.ratio(None if room.problem else room.outcome.wire_bytes, room.size, None),
                )
                yield room


def _measure(size, mib, start, options):
    """The room, and the last joiner's own time."""
    joiners = []

    def admit():
        if len(joiners) < size and room.now >= len(joiners) * _SECONDS_APART:
            joiners.append(room.join(len(joiners) + 1))

    with (
        network.hosts_on("switch", size + 1, _MBIT) as hosts,
        opened(f"late-{mib}mib-{start}-{size}", hosts, mib, options) as room,
    ):
        room.share(together=start == "together")
        if not room.wait(lambda: len(joiners) == size, admit):
            raise RunError(f"unfinished: {len(joiners)} of {size} arrived in {room.limit} s")
        room.see_out(joiners)
    return room, None if room.problem else joiners[-1].seconds
