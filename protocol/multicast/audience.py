"""Who listens to one sender's datagrams, and how fast they can take them."""

import math
from collections.abc import Collection, Mapping
from statistics import median_high, median_low

from mergecast.protocol.messages.models import Receipt, Reception
from mergecast.protocol.multicast.loss_reports import LossReports
from mergecast.protocol.multicast.path import Path

_PATIENCE = 3.0
"""Seconds for which a member that needs no datagrams may hold them up by giving no receipt."""

_FAR_SLOWER, _LOSSIER = 3, 0.15
_NOTABLE_HOLD_UP, _MOST_HOLD_UPS = 0.015, 1024


class Audience:
    def __init__(
        self, needy: Collection[int], paths: Mapping[int, Path], measured: Collection[int]
    ) -> None:
        """Members with `paths` have joined our group, and the `measured` ones give receipts."""
        self.served_by_broker = set(needy) - set(paths)
        self._needy, self._paths = set(needy), {seat: paths[seat] for seat in measured}
        self._loss_reports = {
            seat: LossReports(paths[seat]) for seat in paths if seat not in measured
        }
        self._satisfied: set[int] = set()
        self._given_up: set[int] = set()
        self._full_since: dict[int, float] = {}
        self._leaving_since: float | None = None
        self._hold_ups: dict[float, float] = {}
        """By the time of a burst, how long it waited for our processor if that was long."""

    @property
    def is_listening(self) -> bool:
        return not self._needy <= self.served_by_broker

    @property
    def space(self) -> float:
        return min((path.flight.space for path in self._heeded().values()), default=math.inf)

    @property
    def rate(self) -> float:
        others = (each.path for seat, each in self._loss_reports.items() if self._is_waiting(seat))
        return min((path.rate for path in (*self._heeded().values(), *others)), default=math.inf)

    def laggards(self) -> set[int]:
        """Those that owe a receipt, or take far less or lose far more than most."""
        paths = {seat: path for seat, path in self._heeded().items() if self._is_waiting(seat)}
        if not paths:
            return set()
        least_rate = median_high(path.rate for path in paths.values()) / _FAR_SLOWER
        most_loss = median_low(path.loss for path in paths.values()) + _LOSSIER
        return {
            seat
            for seat, path in paths.items()
            if path.flight.space <= 0 or path.rate < least_rate or path.loss > most_loss
        }

    def forget(self, seat: int) -> None:
        self._needy.discard(seat)
        self.served_by_broker.discard(seat)
        self._paths.pop(seat, None)
        self._loss_reports.pop(seat, None)

    def on_unheard(self, seat: int) -> None:
        self.served_by_broker.add(seat)

    def on_satisfied(self, seat: int) -> None:
        self._satisfied.add(seat)

    def on_receipt(self, seat: int, receipt: Receipt, now: float) -> None:
        if path := self._paths.get(seat):
            path.on_receipt(receipt, now, self._hold_ups)
            if path.flight.space > 0:
                self._given_up.discard(seat)

    def on_reception(self, seat: int, reception: Reception, now: float) -> None:
        if reports := self._loss_reports.get(seat):
            reports.on_reception(reception, now)

    def on_sent(self, seq: int, size: int, now: float) -> None:
        self._leaving_since = now
        for path in self._paths.values():
            path.on_sent(seq, size, now)
        for reports in self._loss_reports.values():
            reports.on_sent(seq, size, now)

    def on_left(self, now: float) -> None:
        since, self._leaving_since = self._leaving_since, None
        if since is not None and now - since > _NOTABLE_HOLD_UP:
            self._hold_ups[since] = now - since
            if len(self._hold_ups) > _MOST_HOLD_UPS:
                del self._hold_ups[next(iter(self._hold_ups))]

    def give_up_on_the_silent(self, now: float) -> None:
        for seat, path in self._heeded().items():
            if path.flight.space > 0:
                self._full_since.pop(seat, None)
            elif now >= self._full_since.setdefault(seat, now) + _PATIENCE:
                self._given_up.add(seat)

    def _is_waiting(self, seat: int) -> bool:
        return seat in self._needy and not (
            seat in self.served_by_broker or seat in self._satisfied
        )

    def _heeded(self) -> dict[int, Path]:
        """One that needs no datagrams is not flooded either, for as long as it gives receipts."""
        return {
            seat: path
            for seat, path in self._paths.items()
            if self._is_waiting(seat) or (path.is_confirmed and seat not in self._given_up)
        }
