"""What waits to be sent to one client."""

from collections import deque

from mergecast.broker.hosting.budget import Budget

_PARCEL_BYTES, _ENTRY_BYTES = 1024, 16
"""Tiny packets count for more than they take, as they cannot reuse the memory of large ones."""


class Parcel:
    """A finished packet. It is stored and counted once, however many outboxes hold it."""

    __slots__ = ("cost", "data", "holders")

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.cost = _PARCEL_BYTES + len(data)
        self.holders = 0


class ClientOutbox:
    def __init__(self, budget: Budget) -> None:
        self.size = 0
        self._budget = budget
        self._parcels: deque[Parcel] = deque()
        self._taken = 0
        """Bytes of the first parcel."""

    def put(self, parcel: Parcel) -> None:
        self._parcels.append(parcel)
        self.size += parcel.cost
        self._budget.used += _ENTRY_BYTES if parcel.holders else _ENTRY_BYTES + parcel.cost
        parcel.holders += 1

    def take(self, most: int) -> bytes:
        """Small packets come joined, since a system call costs far more than a copy."""
        parts = []
        while most and self._parcels:
            data = self._parcels[0].data
            parts.append(part := data[self._taken : self._taken + most])
            most -= len(part)
            self._taken += len(part)
            if self._taken == len(data):
                self._release_first()
        return b"".join(parts)

    def clear(self) -> None:
        while self._parcels:
            self._release_first()

    def _release_first(self) -> None:
        parcel, self._taken = self._parcels.popleft(), 0
        parcel.holders -= 1
        self.size -= parcel.cost
        self._budget.used -= _ENTRY_BYTES if parcel.holders else _ENTRY_BYTES + parcel.cost
