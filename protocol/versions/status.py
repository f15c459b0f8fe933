"""Who has which version. The terminal and the page show the same table."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from mergecast.protocol.errors import listed
from mergecast.protocol.names import seat_order
from mergecast.protocol.versions.heads import Head
from mergecast.protocol.versions.notes import Posting, RegisterEntry
from mergecast.protocol.wording import amount, counted

TITLES = "Name", "Version", "Last seen", "State", "Edited files", "Problems"

_UNITS = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)


@dataclass(frozen=True)
class Machine:
    name: str
    version: int
    """0 if it has none yet."""
    up_to_date: bool
    online: bool
    last_seen: int
    """Seconds since 1970."""
    publisher: bool
    activity: str
    """One of "idle", "fetching", "stalled" and "updating"."""
    percent: int
    rate: int
    """Bytes a second."""
    edited: int
    edits: tuple[str, ...]
    """The first few of the edited files."""
    problems: tuple[str, ...]


@dataclass(frozen=True)
class Status:
    version: int
    """The newest that is known, or 0."""
    published: int | None
    """Seconds since 1970."""
    reached: bool
    """Whether any member answered. Otherwise this is what the folder remembers."""
    publisher_reached: bool
    members: tuple[Machine, ...]

    @property
    def up_to_date(self) -> bool:
        return bool(self.version) and not self.behind

    @property
    def behind(self) -> tuple[Machine, ...]:
        """A publisher that is off may have moved, and is not waited for."""
        return tuple(e for e in self.members if not e.up_to_date and (e.online or not e.publisher))

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "up_to_date": self.up_to_date}


def status_of(
    head: Head | None,
    present: Sequence[Posting],
    register: Mapping[tuple[str, str], RegisterEntry],
    own: RegisterEntry | None,
    now: int,
    *,
    is_vouched: bool = False,
) -> Status:
    """`own` is what the local folder shows. A `join` beside a follower gets no row of its own."""
    known = dict(register)
    if own and (own.key not in known or own.time > known[own.key].time):
        known[own.key] = own
    followed = {each.entry.key for each in present if each.entry and each.stays}
    on = [(p.entry, p) for p in present if p.entry and (p.stays or p.entry.key not in followed)]
    here = {entry.key for entry, _ in on}
    off = [(entry, None) for key, entry in known.items() if key not in here and not entry.forgotten]
    found = (_machine(head, entry, posting, now) for entry, posting in (*on, *off))
    rows = tuple(sorted(found, key=lambda each: (not each.publisher, seat_order(each.name))))
    version, time = (head.version, head.time) if head else (0, None)
    return Status(version, time, bool(on), is_vouched, rows)


def cells(machine: Machine, now: int) -> tuple[str, ...]:
    edits = listed(list(machine.edits[:2]), 2)
    more = machine.edited - len(machine.edits[:2])
    return (
        machine.name,
        str(machine.version or "none"),
        "now" if machine.online else ago(now - machine.last_seen),
        _state(machine),
        f"{edits} and {more:,} more" if more > 0 else edits,
        "; ".join(machine.problems),
    )


def ago(seconds: int) -> str:
    units = (counted(seconds // size, unit) for unit, size in _UNITS if seconds >= size)
    return f"{span} ago" if (span := next(units, "")) else "just now"


def tally(status: Status) -> str:
    others = [each for each in status.members if not each.publisher]
    if not others:
        return "No machine has joined yet"
    current = sum(each.up_to_date for each in others)
    return f"{current:,} of {counted(len(others), 'machine')} up to date"


def _machine(head: Head | None, entry: RegisterEntry, posting: Posting | None, now: int) -> Machine:
    doing = posting or Posting()
    has_it = head is not None and (entry.version, entry.manifest) == (head.version, head.manifest)
    return Machine(
        name=entry.name,
        version=entry.version,
        up_to_date=has_it and doing.activity == "idle",
        online=posting is not None,
        last_seen=now if posting else min(now, entry.time // 1000),
        publisher=entry.publishes,
        activity=doing.activity,
        percent=doing.percent,
        rate=doing.rate,
        edited=entry.edited,
        edits=entry.edits,
        problems=entry.problems,
    )


def _state(machine: Machine) -> str:
    match machine.activity:
        case "fetching":
            return f"{machine.percent}% at {amount(machine.rate)}/s"
        case "stalled":
            return f"{machine.percent}%, waiting for data"
        case "updating":
            return "runs its command"
    return "publisher" if machine.publisher else "up to date" if machine.up_to_date else "behind"
