"""Everybody who has been seen with the manifest, and how far each got. Rounds show only some."""

from dataclasses import dataclass, field
from statistics import median_high

from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello, Progress
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.observing.pace import Pace
from mergecast.protocol.observing.story import Activity, Copy
from mergecast.protocol.transfer.disk_watch import BUSY, HUNG

MOST_COPIES = 4 * MAX_MEMBERS

_FAIR_TIME, _FAR_SLOWER = 5.0, 3


@dataclass
class _Record:
    address: Address
    hello: Hello
    pieces: int = 0
    held: float = 0
    held_at_first: float | None = None
    began_at: float = 0
    moved_at: float = 0
    has_begun: bool = False
    is_whole: bool = False
    has_finished: bool = False
    absence: Activity | None = None
    pace: Pace = field(default_factory=Pace)

    @property
    def activity(self) -> Activity:
        if self.is_whole:
            return Activity.WHOLE
        if self.has_finished:
            return Activity.INCOMPLETE if self.hello.pieces else Activity.WHOLE
        if self.absence:
            return self.absence
        return Activity.CHECKING if self.held_at_first is None else Activity.RECEIVING

    def mean_rate(self, now: float) -> float:
        seconds = (now if self.activity is Activity.RECEIVING else self.moved_at) - self.began_at
        return (self.held - (self.held_at_first or 0)) / seconds if seconds > 0 else 0

    def hold(self, held: float, now: float) -> None:
        if self.held_at_first is None:
            self.held_at_first, self.began_at = held, now
        if held != self.held:
            self.held, self.moved_at = held, now
        self.pace.note(held, now)


class Census:
    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def __len__(self) -> int:
        return len(self._records)

    def clear(self) -> None:
        self._records.clear()

    def on_hello(self, address: Address, hello: Hello, now: float) -> None:
        record = self._records.get(address.id)
        if not record or record.address != address:
            record = self._add(_Record(address, hello))
        is_news = record.hello.stance != hello.stance
        record.hello, record.absence = hello, None
        record.has_begun |= bool(hello.hashed) or hello.is_pulling
        if not hello.pieces:
            return
        wanted = (1 << hello.pieces.count) - 1 & ~hello.skipped
        record.pieces = wanted.bit_count()
        if hello.role.aside or hello.role.keeps:
            self._on_whole(record, now)
        elif hello.offer and hello.is_pulling:
            record.is_whole = record.has_finished = False
            record.hold(max(0, record.pieces - hello.offer.lacks), now)
        elif hello.stage == "ready" and (is_news or record.held_at_first is None):
            held = (hello.bitmap & wanted).bit_count()
            record.is_whole &= held == record.pieces
            record.has_finished = False
            record.hold(max(held, record.held), now)  # It may leave out a short trial of pulls.

    def on_progress(self, address: Address, progress: Progress, now: float) -> None:
        """A view's progress comes in generations, so on the way this is an estimate."""
        record = self._records.get(address.id)
        if not record or record.address != address or record.hello.stage != "ready":
            return
        record.has_finished = progress.finished
        if progress.whole:
            self._on_whole(record, now)
        elif progress.generations and not (progress.finished or record.is_whole):
            start = min(record.pieces, record.hello.size)
            share = min(1, progress.done / progress.generations)
            record.hold(max(record.held, start + share * (record.pieces - start)), now)

    def on_departure(self, address: Address) -> bool:
        """Whether it was only a visitor. A dry run takes the manifest, and goes."""
        if not (record := self._records.get(address.id)) or record.address != address:
            return False
        record.absence = Activity.GONE
        if is_visitor := record.hello.stage != "ready" and not record.has_begun:
            del self._records[address.id]
        return is_visitor

    def on_outage(self) -> None:
        for record in self._records.values():
            record.absence = record.absence or Activity.UNHEARD

    def copies(self, now: float) -> tuple[Copy, ...]:
        """In the order in which they were first seen."""
        records = self._records.values()
        rates = [rate for each in records if (rate := each.mean_rate(now)) > 0]
        usual = median_high(rates) if rates else 0
        is_held = any(each.hello.role.awaits and not each.absence for each in records)
        return tuple(_copy_of(each, usual, now, is_held=is_held) for each in records)

    def _add(self, record: _Record) -> _Record:
        records = self._records
        records.pop(record.address.id, None)
        if len(records) >= MOST_COPIES:
            gone = (id_ for id_, each in records.items() if each.absence)
            del records[next(gone, next(iter(records)))]
        records[record.address.id] = record
        return record

    def _on_whole(self, record: _Record, now: float) -> None:
        record.is_whole = True
        record.hold(record.pieces, now)


def _copy_of(record: _Record, usual_rate: float, now: float, *, is_held: bool) -> Copy:
    hello, activity = record.hello, record.activity
    if is_held and activity is Activity.RECEIVING:
        activity = Activity.WAITING
    size = hello.pieces.size if hello.pieces else 0
    is_receiving = activity is Activity.RECEIVING and record.held < record.pieces
    rate = record.pace.rate(now) if is_receiving else None
    return Copy(
        record.address.id,
        activity,
        record.pieces,
        int(record.held_at_first or 0),
        int(record.held),
        is_keeper=hello.role.keeps or bool(hello.role.awaits),
        rate=rate and rate * size,
        seconds_left=(record.pieces - record.held) / rate if rate else None,
        trouble=_trouble(record, rate, usual_rate, now) if is_receiving else None,
    )


def _trouble(record: _Record, rate: float | None, usual_rate: float, now: float) -> str | None:
    hello = record.hello
    if hello.role.disk == HUNG:
        return "its disk does not answer"
    if hello.offer and hello.offer.is_lossy:
        return "it loses packets"
    if rate == 0:
        return "nothing is arriving"
    is_due = (hello.is_pulling or hello.role.exits) and now >= record.began_at + _FAIR_TIME
    if is_due and _FAR_SLOWER * record.mean_rate(now) < usual_rate:
        return "its disk is slow" if hello.role.disk == BUSY else "far slower than the others"
    return None
