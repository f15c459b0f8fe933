"""Who is still at work. Beside a keeper, members come and go with no view that ends for all."""

from collections.abc import Iterable

from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address


class Cohort:
    """The members that have had work to do since everybody last had finished."""

    def __init__(self) -> None:
        self.is_over = False
        """It has ended, and nobody has come since."""
        self._at_work: set[Address] = set()
        self._finished: set[str] = set()
        self._has_gaps = self._is_vouched_for = False

    @property
    def is_due(self) -> bool:
        """If all merely went away, nobody has finished."""
        return not self._at_work and (bool(self._finished) or self._is_vouched_for)

    def on_stance(self, address: Address, hello: Hello, *, is_new: bool, is_kept: bool) -> None:
        """It `is_kept` if another member is a keeper."""
        role = hello.role
        if role.aside or (role.keeps and is_kept):
            self._has_gaps |= is_new and role.aside and not role.keeps
            self.finish([address])
        elif role.keeps:
            self.forget(address)
        elif is_new or not _holds_everything(hello):
            self._at_work.add(address)
            self.is_over = False

    def finish(self, addresses: Iterable[Address]) -> None:
        for address in self._at_work.intersection(addresses):
            self._at_work.remove(address)
            if len(self._finished) < MAX_MEMBERS:
                self._finished.add(address.id)

    def forget(self, address: Address) -> None:
        self._at_work.discard(address)

    def on_outage(self) -> None:
        self._has_gaps |= bool(self._at_work or self._finished)
        self._at_work.clear()
        self._finished.clear()

    def on_keepers_commit(self) -> None:
        """That tells of an end which was not seen."""
        self._is_vouched_for = self._has_gaps and not self._at_work

    def end(self) -> set[str]:
        """Return the ids of those that have finished."""
        finished, self._finished = self._finished, set()
        self._has_gaps = self._is_vouched_for = False
        self.is_over = not self._at_work
        return finished


def _holds_everything(hello: Hello) -> bool:
    return bool(hello.pieces and not ~hello.bitmap & (1 << hello.pieces.count) - 1)
