"""A keeper's judgement of which members are far behind the rest, and why."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median_high

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.events import Troubled
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import slowdown
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Direct, Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer.disk_watch import BUSY, HUNG

SILENCE = "it has stopped answering"

_PAUSE, _FAIR_TIME, _FAR_SLOWER, _LOSSY = 0.5, 5.0, 3, 10
_PROBES_OF_SILENCE, _TRICKLE = 3, 6250
_FEW, _MEMBERS_PER_SLOW_ONE = 2, 16


@dataclass
class _Course:
    """One member's way through hashing and receiving."""

    came_at: float
    began_at: float = math.inf
    lacked: int = 0
    lacks: int = 0
    seen_at: float = math.inf
    """When it was first seen to lack only `lacks`."""
    exits: int = 0
    cause: str | None = None
    hello: Hello | None = None

    @property
    def rate(self) -> float | None:
        """Pieces per second."""
        seconds = self.seen_at - self.began_at
        return (self.lacked - self.lacks) / seconds if seconds > 0 else None


class Troubles:
    """Members are compared with each other, so in a room that is slow as a whole none is named."""

    def __init__(self, me: Address, membership: Membership, outbox: Outbox) -> None:
        self.deadline = math.inf
        self._me, self._roster, self._revision = me, membership.roster, -1
        self._departures = membership.departures
        self._outbox, self._quiet_until = outbox, -math.inf
        self._courses: dict[Address, _Course] = {}
        self._finished_rates: deque[float] = deque(maxlen=MAX_MEMBERS)
        self._finished_times: deque[float] = deque(maxlen=MAX_MEMBERS)
        self._has_anyone_hashed = False

    def look(self, layout: Layout, now: float) -> None:
        roster = self._roster
        if self._revision == roster.revision and now < self.deadline:
            return
        self._revision, members = roster.revision, roster.announcements()
        members.pop(self._me, None)
        self._follow_all(members, layout, now)
        lacking = {a: c for a, c in self._courses.items() if c.lacks or c.began_at > now}
        self.deadline = max(now, self._quiet_until) + _PAUSE if lacking else math.inf
        if now < self._quiet_until:
            return
        self._quiet_until = now + _PAUSE
        rates = [*self._finished_rates, *(c.rate for c in lacking.values() if c.rate)]
        fair_time = for_a_busy_disk = _FAIR_TIME * slowdown(len(members))
        if 2 * len(self._finished_times) >= len(lacking) > 0:
            fair_time = max(_FAIR_TIME, 2 * median_high(self._finished_times))
        starting = sum(course.began_at > now for course in lacking.values())
        are_few = starting <= max(_FEW, len(members) // _MEMBERS_PER_SLOW_ONE)
        for address, course in lacking.items():
            hello = members[address]
            unanswered = roster.peers[address].unanswered
            cause = _plain_cause(hello, is_silent=unanswered >= _PROBES_OF_SILENCE)
            if not cause and unanswered and not _has_loss(hello):  # Its figures are out of date.
                continue
            due = for_a_busy_disk if hello.role.disk == BUSY else fair_time
            due = _FAIR_TIME if course.exits else due
            if not cause and now - min(course.began_at, now) >= due and hello.is_pulling:
                cause = _slowness(hello, course, median_high(rates or [0]), layout)
            elif not cause and course.began_at > now and now - course.came_at >= fair_time:
                cause = _slow_start(hello) if self._has_anyone_hashed and are_few else None
            self._name(address, course, cause)

    def _follow_all(self, members: dict[Address, Hello], layout: Layout, now: float) -> None:
        """One may have become whole and left since the last look, and its rate is the yardstick."""
        for address in sorted(self._courses.keys() - members.keys()):
            if (gone := self._departures.get(address.id)) and gone.hello.role.aside:
                self._follow(self._courses[address], gone.hello, layout, now)
        self._courses = {each: self._courses.get(each) or _Course(now) for each in members}
        for address, hello in members.items():
            if (course := self._courses[address]).hello is not hello:
                course.hello = hello
                self._follow(course, hello, layout, now)

    def _follow(self, course: _Course, hello: Hello, layout: Layout, now: float) -> None:
        if hello.offer and hello.is_pulling:
            lacks = hello.offer.lacks
        elif hello.stage == "ready":
            lacks = layout.lacking(hello.bitmap, hello.skipped).bit_count()
        else:
            return
        self._has_anyone_hashed = True
        # What a broadcast brought before it went on without this member would hide the trouble.
        if course.began_at > now or lacks > course.lacks or hello.role.exits > course.exits:
            course.began_at = course.seen_at = now
            course.exits = hello.role.exits
            course.lacked = course.lacks = lacks
        elif lacks < course.lacks:
            course.lacks, course.seen_at = lacks, now
            if not lacks and course.rate and not course.cause:
                self._finished_rates.append(course.rate)
                self._finished_times.append(now - course.came_at)

    def _name(self, address: Address, course: _Course, cause: str | None) -> None:
        """A figure that changes is no news."""
        if cause and _kind(cause) != _kind(course.cause or ""):
            course.cause = cause
            self._outbox.add(Troubled(address.id, cause))


def _plain_cause(hello: Hello, *, is_silent: bool) -> str | None:
    if hello.role.disk == HUNG:
        return "its disk does not answer"
    if hello.offer and hello.offer.is_lossy:
        return _loses_packets(hello.offer)
    return SILENCE if is_silent and not _has_loss(hello) else None


def _has_loss(hello: Hello) -> bool:
    return bool(hello.offer and hello.offer.loss >= _LOSSY)


def _loses_packets(offer: Direct) -> str:
    return f"it loses packets ({offer.loss}% of a test burst)"


def _slow_start(hello: Hello) -> str:
    if hello.stage == "fetching":
        return "the list of files is slow to reach it"
    return "it is slow to check the copy that it has"


def _slowness(hello: Hello, course: _Course, usual_rate: float, layout: Layout) -> str | None:
    assert hello.offer
    rate = course.rate or 0
    if rate * _FAR_SLOWER >= usual_rate or course.lacks < rate * _FAIR_TIME:
        return None
    if hello.role.disk == BUSY:
        return "its disk is slow"
    bytes_per_second = rate * layout.manifest.piece_size
    # A link that is merely full drops trains too, but it slows them down as well.
    is_link_fast = (hello.offer.multicast_rate or 0) > _FAR_SLOWER * bytes_per_second
    if _has_loss(hello) and is_link_fast:
        return _loses_packets(hello.offer)
    if bytes_per_second < _TRICKLE:  # It may have frozen, which only a later probe can show.
        return "it receives next to nothing"
    return f"its link brings only {8e-6 * bytes_per_second:,.1f} Mbit/s"


def _kind(cause: str) -> str:
    return "".join(filter(str.isalpha, cause))
