"""What is known of the way to each peer. It lasts for the session, while views come and go."""

from collections.abc import Callable
from typing import TypeVar

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.path import Path

_Controller = TypeVar("_Controller", Flight, Path)


class Paths:
    """Each view numbers its data afresh, so it has new controllers, which learn from the last."""

    def __init__(self) -> None:
        self._flights: dict[Address, Flight] = {}
        self._paths: dict[Address, Path] = {}

    def by_broker(self, peer: Address, flight: Flight) -> Flight:
        return _succeed(self._flights, peer, flight)

    def by_multicast(
        self, new_flight: Callable[[], Flight], peer: Address, rate: float, share: float
    ) -> Path:
        return _succeed(self._paths, peer, Path(new_flight(), rate, share))


def _succeed(known: dict[Address, _Controller], peer: Address, new: _Controller) -> _Controller:
    if earlier := known.pop(peer, None):
        new.learn_from(earlier)
    known[peer] = new
    if len(known) > MAX_MEMBERS:  # The peer that was seated longest ago is forgotten.
        del known[next(iter(known))]
    return new
