"""Where each content can be read: at its own place if that is right, or else somewhere else."""

from collections.abc import Callable
from typing import NamedTuple

from mergecast.protocol.folders.layout import Extent, Layout


class Spot(NamedTuple):
    """Anywhere in any file, listed or not."""

    path: str
    offset: int


class Sources:
    """A *stray* is a content whose only known source is a spot where it does not belong."""

    def __init__(self, layout: Layout, is_right: Callable[[Extent], bool]) -> None:
        self._layout, self._is_right = layout, is_right
        self._elsewhere: dict[Extent, Extent | Spot] = {}
        self._strays: dict[str, dict[int, Extent]] = {}

    def content_of(self, place: Extent) -> Extent:
        return self._layout.with_content(place.hash, place.length) or place

    def of(self, content: Extent) -> Extent | Spot | None:
        return self._elsewhere.get(content) or (content if self._is_right(content) else None)

    def can_fill(self, place: Extent) -> bool:
        return not place.hash or self.of(self.content_of(place)) is not None

    def strays_in(self, path: str) -> dict[int, Extent]:
        """By offset."""
        return dict(self._strays.get(path, {}))

    @property
    def has_strays(self) -> bool:
        return bool(self._strays)

    def strays(self) -> list[Extent]:
        return [content for each in self._strays.values() for content in each.values()]

    def offer(self, spot: Spot, hash_: str, length: int) -> Extent | None:
        """Take data as a source, if it has no other. Return its content, if it is one."""
        content = self._layout.with_content(hash_, length)
        if content and self.of(content) is None:
            self._set(content, spot)
        return content

    def note_staged(self, place: Extent, spot: Spot) -> None:
        if place.hash and not isinstance(self.of(content := self.content_of(place)), Extent):
            self._set(content, spot)

    def note_right(self, place: Extent) -> None:
        if (content := self.content_of(place)) == place:
            self.forget(content)
        elif not isinstance(self.of(content), Extent):
            self._set(content, place)

    def note_wrong(self, place: Extent) -> None:
        if self._elsewhere.get(content := self.content_of(place)) == place:
            self.forget(content)

    def forget(self, content: Extent) -> None:
        if isinstance(source := self._elsewhere.pop(content, None), Spot):
            strays = self._strays[source.path]
            del strays[source.offset]
            if not strays:
                del self._strays[source.path]

    def _set(self, content: Extent, source: Extent | Spot) -> None:
        self.forget(content)
        if isinstance(source, Spot):
            if former := self._strays.get(source.path, {}).get(source.offset):
                self.forget(former)
            self._strays.setdefault(source.path, {})[source.offset] = content
        self._elsewhere[content] = source
