"""Telling the loss that a link has at any rate from the loss that we cause.

The usual loss is learnt at the start and just after slowing down, and never while speeding up: a
slow rise would be learnt too. What exceeds it is summed, until chance cannot explain it.
"""

import math

_DEVIATIONS = 4.0
"""A swarm takes hundreds of readings, and must not slow down for the unluckiest."""
_ENOUGH_TO_KNOW, _MEMORY, _READINGS_AFTER_SLOWING = 400, 0.7, 1
_TOLERATED, _MOST_USUAL = 0.005, 0.4


class LossWatch:
    def __init__(self) -> None:
        self._sent = self._lost = self._excess = 0.0
        self._to_learn = 0

    @property
    def usual(self) -> float:
        return min(self._lost / self._sent, _MOST_USUAL) if self._sent else 0

    def slowed_down(self) -> None:
        self._excess, self._to_learn = 0, _READINGS_AFTER_SLOWING

    def has_risen(self, sent: int, lost: int) -> bool:
        pooled = (self._lost + lost) / (self._sent + sent)
        variance = pooled * (1 - pooled)
        doubt = 2 * math.sqrt(variance / max(self._sent, sent))
        self._excess = max(0, self._excess + lost - (self.usual + doubt + _TOLERATED) * sent)
        has_risen = self._excess > _DEVIATIONS * math.sqrt(variance * sent)
        is_news = self._sent < _ENOUGH_TO_KNOW or lost / sent < self.usual - doubt
        if self._to_learn or (is_news and not has_risen):
            kept = _MEMORY if self._sent > _ENOUGH_TO_KNOW else 1
            self._sent, self._lost = self._sent * kept + sent, self._lost * kept + lost
            self._to_learn = max(0, self._to_learn - 1)
        return has_risen
