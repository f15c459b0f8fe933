"""What one troubled joiner costs the healthy ones, and whether the sharer names it."""

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells
from benchmarks.rooms.patients import PATIENTS
from benchmarks.rooms.room import RunError, opened

SIZES = (6,)
MEDIA = "switch", "shared"
_MIB, _MBIT = 24, 100
_MOST_TIMES, _MOST_EXTRA_SECONDS = 1.5, 3
_NAMING_SECONDS = 15
"""How long a trouble outlasts the healthy joiners if the sharer does not name it."""


def run(options):
    titles = "Seconds without it", "Seconds with it", "Ratio", "The troubled one", "The sharer says"
    table.head("MiB", "Healthy", "Medium", "Trouble", *titles)
    for mib in options.mib or [_MIB]:
        for size in options.sizes or SIZES:
            for medium in (each for each in MEDIA if each in options.media):
                yield from _compare(size, mib, medium, options)


def _compare(size, mib, medium, options):
    baselines = {}  # Offloading changes the time, so a baseline has to match in that.
    for trouble in options.troubles:
        if (offload := PATIENTS[trouble].offload) not in baselines:
            baselines[offload] = _healthy(size, mib, medium, offload, options)
            yield baselines[offload]
        room, patient = _troubled(size, mib, medium, trouble, options)
        usual = cells.time_of(baselines[offload])
        most = round(_MOST_TIMES + _MOST_EXTRA_SECONDS / usual, 2) if usual else None
        table.row(
            *(mib, size, medium, trouble, cells.seconds(baselines[offload]), cells.seconds(room)),
            cells.ratio(cells.time_of(room), usual, most),
            _fate(room, patient.member),
            "`{}` at {:.1f} s".format(*patient.naming) if patient.naming else "**nothing**",
        )
        yield room


def _healthy(size, mib, medium, offload, options):
    name = f"trouble-{mib}mib-{size}-{medium}-none" + ("" if offload else "-no-offload")
    with (
        network.hosts_on(medium, size + 1, _MBIT, offload=offload) as hosts,
        opened(name, hosts, mib, options) as room,
    ):
        room.share()
        room.see_out(room.join_at_once())
    return room


def _troubled(size, mib, medium, trouble, options):
    kind = PATIENTS[trouble]

    def attend():
        patient.afflict()
        patient.listen()

    with (
        network.hosts_on(medium, size + 2, _MBIT, offload=kind.offload) as hosts,
        opened(f"trouble-{mib}mib-{size}-{medium}-{trouble}", hosts, mib, options) as room,
    ):
        with kind(room) as patient:
            patient.prepare()
            room.share()
            *healthy, troubled = room.join_at_once({patient.number: patient.prefix})
            patient.admit(troubled)
            room.see_out(healthy, attend)
            end = room.now + _NAMING_SECONDS
            room.wait(lambda: patient.naming or patient.member.ended or room.now > end, attend)
        room.wait(lambda: patient.member.ended, patient.listen)
        if not patient.was_felt:
            raise RunError("failed: the trouble never set in")
        if patient.member.code == 0 and not room.wait(lambda: patient.line(r"\w+")):
            raise RunError(f"failed: the sharer knows no {patient.name}")
    return room, patient


def _fate(room, member):
    if not member:
        return cells.NOTHING
    if member.ended is None:
        return "**unfinished**"
    when = f"at {member.ended - room.zero:.1f} s"
    return f"**exited with {member.code}** {when}" if member.code else f"done {when}"
