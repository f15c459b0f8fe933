"""What a repairing agent knows across views."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer.deafness import Deafness
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.paths import Paths

_WRONG_TOP_UPS_ALLOWED = 3


class Task(NamedTuple):
    """A job's function, and what to do with its result."""

    run: Callable[[Store], Result]
    then: Callable[[Result], None]


class Ledger:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.has = 0
        """Verified packets in the store, as `Layout.normalized` gives them."""
        self.unwritable = 0
        """Packets that have come, and that the store could not take. Asking again is no use."""
        self.unwritable_pulls = 0
        """Those among them that were pulled. A plan would only bring them a second time."""
        self.unwanted = 0
        """Packets that lie outside the part which this member keeps."""
        self.losses = 0
        """Rises whenever held packets turn out spoiled."""
        self.work = 0
        """Rises with each useful frame and each step of finishing, to show peers life."""
        self._wanted: int | None = None
        self._lacks: int | None = None
        self.paths, self.deafness = Paths(), Deafness()
        self._distrusted: set[Address] = set()
        self._wrong_top_ups: Counter[Address] = Counter()

    @property
    def wanted(self) -> int:
        """The packets that would add something, and that the store has not refused."""
        if self._wanted is None:
            settled = self.has | self.unwritable | self.unwanted
            self._wanted = self.layout.missing(self.layout.normalized(settled))
        return self._wanted

    @property
    def lacks(self) -> int:
        """The pieces and packs that keep it from having all that it is to keep."""
        if self._lacks is None:
            self._lacks = self.layout.lacking(self.has, self.unwanted)
        return self._lacks

    def apply(self, result: Result) -> None:
        if result.lost or result.gained or result.unwritable:
            self._wanted = self._lacks = None
        self.unwanted |= result.unwanted
        if result.lost and result.lost & self.layout.expanded(self.has):
            self.losses += 1
            # A pack that was refused in part may be the way to get a lost file again.
            self.unwritable &= ~self.layout.packs
            self.unwritable_pulls &= ~self.layout.packs
        self.unwritable |= result.unwritable
        # A lost file takes its pack with it, and a lost pack its files, but for those found good.
        if result.lost:
            by_file = self.layout.expanded(self.has) & ~self.layout.packs
            self.has = by_file & ~self.layout.expanded(result.lost)
        if result.lost or result.gained:
            self.has = self.layout.normalized(self.has | result.gained)

    def note_work(self) -> None:
        self.work += 1

    def trusts(self, sender: Address) -> bool:
        """Whether its coded rows are used, and pieces are pulled from it."""
        return sender not in self._distrusted

    def distrust(self, sender: Address, outbox: Outbox) -> None:
        if self.trusts(sender):
            self._distrusted.add(sender)
            outbox.add(Notice(f"{sender.id} sent corrupt data, and is no longer relied on"))

    def may_ask(self, holder: Address) -> bool:
        return self._wrong_top_ups[holder] < _WRONG_TOP_UPS_ALLOWED

    def note_wrong_top_up(self, holder: Address) -> None:
        self._wrong_top_ups[holder] += 1
