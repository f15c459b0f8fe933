"""Where the files are. Only jobs use a store, so that the state machine itself does no I/O."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from mergecast.protocol.folders.layout import Extent

Data: TypeAlias = bytes | memoryview


class Store(Protocol):
    """An extent stands for its content here, which `Layout.places` may put in several files.

    A path that cannot be read or written raises nothing: the store keeps that for the end.
    """

    def wants(self, extent: Extent, /) -> bool:
        """Whether any of its places is to be kept here. That never changes."""

    def holds(self, extent: Extent) -> bool:
        """Hash all of its places, and say whether the content is anywhere in the folder."""

    def search(self) -> list[Extent] | None:
        """Look a little further for missing contents in other places. None once that is over."""

    def read(self, extent: Extent) -> bytes:
        """From where the content was found or written. It may have become short or wrong since."""

    def write(self, parts: Sequence[tuple[Extent, Data]]) -> list[Extent]:
        """Put verified data in place, and return the extents that could be put nowhere."""

    def copy_ahead(self) -> bool:
        """Do a little that would otherwise wait for the last piece. Return whether more is due."""

    def fill(self) -> bool:
        """Fill a few of the places that need no transmission. Return whether any are left."""

    def disturbed(self) -> list[int]:
        """The files that something else may have changed since they were read."""

    def finish(self, files: Sequence[int]) -> None:
        """Give whole files their exact length, mode and time, and make them durable."""

    def finish_folders(self) -> None:
        """Make the links and the remaining folders, and make all of them durable."""
