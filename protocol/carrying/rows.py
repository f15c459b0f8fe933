"""All that an exchange and a carrier of its rows know of each other."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mergecast.protocol.carrying.relay import Relay
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.datagrams import Arrivals
from mergecast.protocol.messages.frames import Frame
from mergecast.protocol.messages.models import Nack, Progress, Receipt


class Load(NamedTuple):
    """What is sent for one generation."""

    rates: Sequence[int]
    """Rows, by seat."""
    row_bytes: int
    needy: frozenset[int]
    """The seats that lack something of it."""


class RowSink(Protocol):
    """Where a carrier delivers."""

    @property
    def done(self) -> int:
        """The number of leading generations that need nothing more."""

    def needs_rows(self, seat: int, generation: int) -> bool:
        """Whether this sender's rows are still awaited, and near enough to be kept."""

    def receive_rows(self, frames: Sequence[Frame]) -> None: ...

    def note_work(self) -> None:
        """Part of a row has come."""


class Carrier:
    """Carries rows through the broker. A subclass finds a better way, and falls back on this."""

    repairs_losses = False
    """Whether it brings lost rows by itself, given a little time."""

    def __init__(self, relay: Relay, loads: Sequence[Load]) -> None:
        self._relay, self._loads = relay, loads

    @property
    def deadline(self) -> float:
        """When `advance` has something to do."""
        return math.inf

    @property
    def arrivals(self) -> int:
        """Rises with whatever a sender awaits a receipt for, beside the relay's chunks."""
        return 0

    @property
    def unheard(self) -> tuple[int, ...]:
        """The senders whose rows have to come through the broker after all."""
        return ()

    def send_rows(self, rows: Sequence[Frame]) -> None:
        """Take all of our rows of one generation."""
        needy = self._loads[rows[0].generation].needy - {rows[0].seat}
        self._relay.send(rows, needy, spare=False)

    def receipts(self) -> list[Receipt]:
        return []

    def on_progress(self, seat: int, progress: Progress, now: float) -> None:
        pass

    def laggards(self) -> set[int]:
        """The members for whose sake rows go slower than they could."""
        return self._relay.laggards()

    def forget(self, seat: int) -> None:
        self._relay.forget(seat)

    def on_nack(self, seat: int, nack: Nack, now: float) -> None:
        pass

    def on_datagrams(self, arrivals: Arrivals) -> None:
        raise MessageError("other-view")

    def on_datagrams_sent(self, now: float) -> None:
        pass

    def advance(self, now: float, floor: int) -> None:
        """Nobody needs the generations below `floor` any more."""
