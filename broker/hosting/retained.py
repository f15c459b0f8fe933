"""The retained messages, within an allowance that no one client can use up for the others."""

import sys
from collections.abc import Hashable

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.outbox import Parcel

_BOOKKEEPING_BYTES = 256


class _Account:
    def __init__(self) -> None:
        self.costs: dict[str, int] = {}
        """By topic, with the oldest first."""
        self.total = 0


class Retained:
    def __init__(self) -> None:
        self.parcels: dict[str, Parcel] = {}
        self._departed = _Account()
        self._accounts: dict[Hashable, _Account] = {None: self._departed}
        self._payers: dict[str, _Account] = {}
        self._total = 0

    def keep(self, topic: str, parcel: Parcel, publisher: Hashable) -> None:
        """Space is made at the expense of whoever retains most."""
        self.remove(topic)
        cost = _BOOKKEEPING_BYTES + sys.getsizeof(topic) + parcel.cost
        cost = max(cost, limits.LEAST_RETAINED_COST)
        self.parcels[topic] = parcel
        self._total += cost
        self._charge(self._accounts.setdefault(publisher, _Account()), topic, cost)
        while self._total > limits.MAX_RETAINED_BYTES:
            largest = max(self._accounts.values(), key=lambda each: each.total)
            self.remove(next(iter(largest.costs)))

    def remove(self, topic: str) -> None:
        if self.parcels.pop(topic, None):
            account = self._payers.pop(topic)
            cost = account.costs.pop(topic)
            account.total -= cost
            self._total -= cost
            if len(account.costs).bit_count() == 1:
                account.costs = dict(account.costs)  # A dictionary does not shrink by itself.

    def on_departure(self, publisher: Hashable) -> None:
        """All who have left share one account, so that reconnecting buys no larger share."""
        if account := self._accounts.pop(publisher, None):
            for topic, cost in account.costs.items():
                self._charge(self._departed, topic, cost)

    def _charge(self, account: _Account, topic: str, cost: int) -> None:
        self._payers[topic] = account
        account.costs[topic] = cost
        account.total += cost
