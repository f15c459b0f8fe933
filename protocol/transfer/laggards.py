"""Which listeners a sender goes on without."""

import math
from collections.abc import Collection, Mapping
from statistics import median_high

from mergecast.protocol.messages.models import Progress

_LOOKS_PER_PATIENCE = 6
_FEWEST_BEHIND = 2


class Laggards:
    """Each is judged against the rest, so a room that is slow as a whole loses nobody."""

    def __init__(self, patience: float) -> None:
        """A listener may hold up the others for `patience` seconds on end."""
        self.look_at = -math.inf
        self._patience = patience
        self._since: dict[int, float] = {}
        self._work: dict[int, int] = {}

    def find(
        self, listeners: Mapping[int, Progress], unready: Collection[int], window: int, now: float
    ) -> set[int]:
        """The carrier waits for the `unready`, and the `window` is in generations."""
        self.look_at = now + self._patience / _LOOKS_PER_PATIENCE
        middle = median_high(each.done for each in listeners.values())
        work, self._work = self._work, {seat: each.work for seat, each in listeners.items()}
        lagging = {
            seat
            for seat, each in listeners.items()
            if seat in unready
            or each.done <= middle - max(_FEWEST_BEHIND, window // 2)
            or (each.done < middle and each.work == work.get(seat))
        }
        if 2 * len(lagging) > len(listeners):
            lagging.clear()
        self._since = {seat: self._since.get(seat, now) for seat in lagging}
        return {seat for seat, since in self._since.items() if now >= since + self._patience}
