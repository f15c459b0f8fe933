"""When to spare the network a trial of pulls, which can cost more than the data itself.

It holds beside a keeper. A small update is pulled without measuring anything. A first copy or a
larger update waits a moment for others that need as much, and shares a broadcast with them.
"""

from collections.abc import Collection

from mergecast.protocol.pulling.choice import Reason, compressed_share, may_join
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.transfer.ledger import Ledger

SMALL_GAP, LARGE_GAP = 256 * 1024, 128 * 1024 * 1024
"""Bytes on the wire. Below one, trains cost more than they save. Above the other, so does haste."""
WIRED_RATE = 7_000_000
"""Bytes per second. An access point multicasts slower, and there pulls may be far ahead."""

_LITTLE = 8
_GRACE, _LONGEST_WAIT = 0.3, 1.5


class Sparing:
    def __init__(self, ledger: Ledger, *, rejoins: bool) -> None:
        layout = ledger.layout
        self._gap = layout.bytes_in(ledger.wanted)
        size = layout.bytes_in(layout.missing(ledger.unwanted)) if self._gap else 0
        self._is_little = _LITTLE * self._gap <= size
        self._may_share = rejoins or _LITTLE * (size - self._gap) <= size
        self._lacked = ledger.lacks.bit_count()

    def verdict(
        self,
        me: Neighbour,
        others: Collection[Neighbour],
        before: Reason | None,
        waited: float,
        *,
        hears_trains: bool,
        is_overloaded: bool,
    ) -> Reason | None:
        """None leaves the choice to the rates."""
        assert me.offer
        if not any(each.role.keeps and each.offer for each in others):
            return None
        gap, rate = self._gap * compressed_share(others), me.offer.multicast_rate
        if gap < SMALL_GAP:
            return Reason.SMALL if self._is_little else None
        if not self._may_share or gap > LARGE_GAP or (rate is not None and rate < WIRED_RATE):
            return None
        if before is Reason.SPARING:
            return before
        # Where processors are the limit and not the network, a broadcast spares nothing.
        if is_overloaded or 2 * (me.lacks or 0) < self._lacked:
            return None
        group = [each for each in others if may_join(each, me)]
        alike = [each for each in group if 3 * (each.lacks or 0) >= 2 * (me.lacks or 0)]
        if before not in (None, Reason.WAITING):
            return Reason.SPARING if rate and any(map(_has_stopped_for_others, alike)) else None
        is_coming = any(each.lacks is None for each in group)
        if rate and alike and not (is_coming and waited < _LONGEST_WAIT):
            return Reason.SPARING
        patience = _LONGEST_WAIT if hears_trains and (alike or is_coming) else _GRACE
        return Reason.WAITING if waited < patience else None


def _has_stopped_for_others(member: Neighbour) -> bool:
    words = Reason.WAITING.value, Reason.SPARING.value
    return member.offer is not None and member.offer.reason in words
