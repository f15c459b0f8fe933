"""Files that change under a share. The sharer tells, so that nobody waits for their old data."""

from collections.abc import Iterable
from itertools import islice

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import listed
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_CHANGED
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.transfer.folder import Folder


class Changes:
    def __init__(
        self, folder: Folder, membership: Membership, outbox: Outbox, *, is_original: bool
    ) -> None:
        self.are_known = False
        """Another member has told of some. That holds even when it has gone."""
        self._folder, self._outbox, self._is_original = folder, outbox, is_original
        self._roster, self._announcer = membership.roster, membership.announcer
        self._has: int | None = None
        self._touched: list[int] = []
        self._spoiled: list[int] = []

    def tell(self, files: Iterable[int]) -> None:
        """These files of our own folder have another size or time now."""
        self._touched = list(islice(files, MAX_CHANGED))
        self._announce()

    def advance(self) -> None:
        folder = self._folder
        if not folder.ledger:
            return
        if self._is_original and folder.is_ready and folder.ledger.has != self._has:
            self._has = folder.ledger.has
            self._spoiled = _spoiled_files(folder.layout, self._has)
            self._announce()
        elif not (self._is_original or self.are_known) and self._roster.changed:
            self.are_known, files = True, folder.layout.manifest.files
            numbers = {n for each in self._roster.changed.values() for n in each if n < len(files)}
            names = listed([files[number].path for number in sorted(numbers)]) or "files"
            advice = "share it again there to pass that on; this ticket is for the folder as it was"
            self._outbox.add(Notice(f"{names} changed at the sharer: {advice}"))

    def _announce(self) -> None:
        changed = tuple(dict.fromkeys(self._touched + self._spoiled))[:MAX_CHANGED]
        if self._is_original and changed != self._folder.role.changed:
            self._folder.set_role(changed=changed)
            self._announcer.amend_role(to_all=True, changed=changed)


def _spoiled_files(layout: Layout, has: int) -> list[int]:
    """A pack that is lost whole does not show which of its files is to blame."""
    lost = (each for each in bitmaps.to_numbers(layout.missing(has)) if each in layout.singles)
    unsorted = (pack for pack in lost if not has & layout.expanded(1 << pack))
    return layout.incomplete_files(has | bitmaps.from_numbers(unsorted))
