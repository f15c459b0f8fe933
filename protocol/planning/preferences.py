"""Choosing among the plans with the fewest broadcasts: the cheapest, then the fairest.

Those plans are the bases of a polymatroid, so filling greedily is optimal for both.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from numbers import Real
from typing import Any, Self

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.planning.rates import RateFilling

UNIT_PRICE = 1_000_000
"""Prices are kept in millionths, so that every implementation compares them alike."""
HIGHEST_PRICE = 10**9


@dataclass(frozen=True)
class Preferences:
    prices: tuple[int, ...]
    """By seat."""
    fair: bool
    first_seat: int = 0
    """Ties go to the seats from this one on, so that generations can take turns."""

    @classmethod
    def of(cls, clients: Sequence[str], costs: Mapping[Any, float] | None, fair: bool) -> Self:
        """A client that `costs` leaves out costs 1."""
        if not isinstance(costs := {} if costs is None else costs, Mapping):
            raise InputError(f"costs must map client ids to prices, not {quoted(costs)}")
        prices = {str(client): price_of(cost) for client, cost in costs.items()}
        if strangers := prices.keys() - clients:
            raise InputError(f"there is a cost for {quoted(min(strangers))}, which is not a client")
        return cls(tuple(prices.get(client, UNIT_PRICE) for client in clients), fair)

    def __bool__(self) -> bool:
        return self.fair or len(set(self.prices)) > 1

    def cost(self, rates: Sequence[int]) -> float:
        total = sum(price * rate for price, rate in zip(self.prices, rates, strict=True))
        return total / UNIT_PRICE if total % UNIT_PRICE else total // UNIT_PRICE

    def rates(self, has_sets: Sequence[int], slack: int, total: int) -> tuple[int, ...]:
        count = len(has_sets)
        filling = RateFilling(has_sets, slack, total)
        for seat in range(count):
            filling.enter(seat, 0)
        turns = sorted(range(count), key=lambda s: (self.prices[s], (s - self.first_seat) % count))
        for _, equals in groupby(turns, self.prices.__getitem__):
            if self.fair:
                filling = _filled_evenly(filling, list(equals))
            else:
                for seat in equals:
                    filling.raise_towards(seat, total)
        return tuple(filling.rates[seat] for seat in range(count))


def price_of(cost: object) -> int:
    if (
        isinstance(cost, bool)
        or not isinstance(cost, Real)
        or cost < 0
        or not cost <= HIGHEST_PRICE
    ):
        raise InputError(f"a cost is a number from 0 to {HIGHEST_PRICE:,}, not {quoted(cost)}")
    return math.floor(float(cost) * UNIT_PRICE + 0.5)


def _filled_evenly(filling: RateFilling, seats: list[int]) -> RateFilling:
    """Raise the seats by one in turn, each until its ceiling. Leap while nobody would hit one."""
    level, leap = 0, 1
    while seats and filling.space:
        leap = max(1, min(leap, filling.space // len(seats)))
        trial = filling.copy() if leap > 1 else filling
        outcomes = (trial.raise_towards(seat, level + leap) for seat in seats)
        if leap == 1:
            seats = [seat for seat, reached in zip(seats, list(outcomes), strict=True) if reached]
        elif not all(outcomes):
            leap //= 2
            continue
        filling, level, leap = trial, level + leap, 2 * leap
    return filling
