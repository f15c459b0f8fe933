"""Working out how a member came, which bears on its choice between pulls and a broadcast."""

import math
from collections.abc import Iterable

from mergecast.protocol.pulling.choice import CLOSED_FOR, Arrival, Reason
from mergecast.protocol.pulling.neighbours import Neighbour

_LONG_ALONE = 1.5
_LONGEST_QUEUE = 4 * CLOSED_FOR
"""A view may stay closed for long, or stall. So a member that waits tries pulls again."""


class ArrivalWatch:
    def __init__(self, now: float, *, is_restart: bool) -> None:
        self.is_shut_out = False
        """A keeper holds a view closed, and this member is not in it."""
        self._usual, self.drops = Arrival.ABOUT_THEN, 0
        self._settles_at = now + CLOSED_FOR if is_restart else -math.inf
        self._alone_since, self._queued_until = math.inf, -math.inf
        self.deadline = self._elsewhere_since = math.inf

    def at(self, now: float) -> Arrival:
        if self.drops:
            return Arrival.DROPPED
        if now < self._settles_at:
            return Arrival.RESTARTED
        if self.is_shut_out:
            return Arrival.QUEUED if now < self._queued_until else Arrival.SHUT_OUT
        return self._usual

    def note_dropped(self) -> None:
        self.drops += 1

    def note_hold(self) -> None:
        self._usual, self._settles_at = Arrival.HELD, -math.inf

    def note_keepers(
        self, keepers: Iterable[Neighbour], view: str | None, patience: float, now: float
    ) -> None:
        """A keeper may close a view that this member is only about to enter."""
        is_elsewhere = any(each.role.broadcast not in (None, view) for each in keepers)
        self._elsewhere_since = min(self._elsewhere_since, now) if is_elsewhere else math.inf
        is_overdue = now >= self._elsewhere_since + patience
        self.is_shut_out = is_elsewhere and (self.is_shut_out or is_overdue)
        self.deadline = math.inf if self.is_shut_out else self._elsewhere_since + patience
        if not is_elsewhere:
            self._queued_until = -math.inf
        elif now < self._queued_until:
            self.deadline = self._queued_until

    def note_pulls_begun(self, others: Iterable[Neighbour]) -> None:
        """Whoever pulls and knows its rate has been at it for a while."""
        ahead = [each.offer for each in others if each.offer and each.is_pulling]
        self._usual = Arrival.ABOUT_THEN
        if ahead and all(offer.pull_rate for offer in ahead):
            self._usual = Arrival.APART

    def note_reason(self, reason: Reason, now: float) -> None:
        if self.is_shut_out and not reason.pulls:
            self._queued_until = now + _LONGEST_QUEUE
        self._alone_since = min(self._alone_since, now) if reason is Reason.ALONE else math.inf
        if now >= self._alone_since + _LONG_ALONE:
            self._usual = Arrival.APART
