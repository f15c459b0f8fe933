"""Who listens to one sender's datagrams, and how fast they can take them."""

import math
from collections.abc import Collection, Mapping

from mergecast.protocol.messages.models import Receipt
from mergecast.protocol.multicast.path import Path

_PATIENCE = 3.0
"""Seconds for which a member that needs no datagrams may hold them up by giving no receipt."""


class Audience:
    def __init__(
        self, needy: Collection[int], tuned: Collection[int], paths: Mapping[int, Path]
    ) -> None:
        """The `tuned` members have joined our group, and those with `paths` give receipts."""
        self.served_by_broker = set(needy) - set(tuned)
        self._needy, self._paths = set(needy), paths
        self._satisfied: set[int] = set()
        self._given_up: set[int] = set()
        self._full_since: dict[int, float] = {}

    @property
    def is_listening(self) -> bool:
        return not self._needy <= self.served_by_broker

    @property
    def room(self) -> float:
        return min((path.flight.room for path in self._heeded().values()), default=math.inf)

    @property
    def rate(self) -> float:
        return min((path.rate for path in self._heeded().values()), default=math.inf)

    def gives_receipts(self, seat: int) -> bool:
        return seat in self._paths

    def on_unheard(self, seat: int) -> None:
        self.served_by_broker.add(seat)

    def on_satisfied(self, seat: int) -> None:
        self._satisfied.add(seat)

    def on_receipt(self, seat: int, receipt: Receipt, now: float) -> None:
        if path := self._paths.get(seat):
            path.on_receipt(receipt, now)
            if path.flight.room > 0:
                self._given_up.discard(seat)

    def on_sent(self, seq: int, size: int, now: float) -> None:
        for path in self._paths.values():
            path.flight.on_sent(seq, size, now)

    def give_up_on_the_silent(self, now: float) -> None:
        for seat, path in self._heeded().items():
            if path.flight.room > 0:
                self._full_since.pop(seat, None)
            elif now >= self._full_since.setdefault(seat, now) + _PATIENCE:
                self._given_up.add(seat)

    def _heeded(self) -> dict[int, Path]:
        """One that needs no datagrams is not flooded either, for as long as it gives receipts."""
        waiting = self._needy - self.served_by_broker - self._satisfied
        return {
            seat: path
            for seat, path in self._paths.items()
            if seat in waiting or (path.is_confirmed and seat not in self._given_up)
        }
