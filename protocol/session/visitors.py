"""The feature `trains`: letting somebody who is no member try out the multicast."""

import math

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.trains import Need, TrainSender

_VISIT = 2.0
"""Seconds for which further requests are ignored, so that they cannot flood the network."""


class Visitors:
    def __init__(self, manifest: str, outbox: Outbox) -> None:
        self.host: str | None = None
        """The address of the one that is being served."""
        self._trains = TrainSender(manifest, outbox)
        self._visitor: Address | None = None
        self._ends_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._trains.deadline, self._ends_at)

    def on_request(self, visitor: Address, host: str, now: float) -> None:
        if not self._visitor:
            self._visitor, self.host, self._ends_at = visitor, host, now + _VISIT

    def advance(self, now: float) -> None:
        if now >= self._ends_at:
            self._visitor, self.host, self._ends_at = None, None, math.inf
            self._trains.send({}, now)
        elif self._visitor:
            self._trains.send({self._visitor: Need.FIRST}, now)
