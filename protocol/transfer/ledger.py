"""What a repairing agent knows across views."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mergecast.protocol.folders.layout import Layout, Store
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer.jobs import Result


class Task(NamedTuple):
    """A job's function, and what to do with its result."""

    run: Callable[[Store], Result]
    then: Callable[[Result], None]


@dataclass
class Ledger:
    layout: Layout
    has: int = 0
    """Verified packets in the store, as `Layout.normalized` gives them."""
    work: int = 0
    """Rises with each useful frame and each step of hashing or finishing, to show peers life."""
    distrusted: set[Address] = field(default_factory=set)
    """Agents whose coded frames were wrong, and are now ignored."""
    strikes: Counter[Address] = field(default_factory=Counter)
    """Wrong top-ups, by sender."""

    def apply(self, result: Result) -> None:
        if result.lost:  # a lost pack takes its files with it, but for those just found good
            self.has &= ~self.layout.expanded(result.lost)
        if result.lost or result.gained:
            self.has = self.layout.normalized(self.has | result.gained)
