"""Numbering what an agent sends in each view."""

from collections.abc import Hashable

_VIEWS_REMEMBERED = 256


class Numbering:
    """An agent can enter a view again that a peer never left, so its numbers must go on there."""

    def __init__(self) -> None:
        self._last: dict[Hashable, int] = {}

    def take(self, view: Hashable, count: int = 1) -> range:
        last = self._last.pop(view, 0)  # The view used longest ago is forgotten first.
        self._last[view] = last + count
        if len(self._last) > _VIEWS_REMEMBERED:
            del self._last[next(iter(self._last))]
        return range(last + 1, last + count + 1)
