"""Noticing that another flow shares the link, and leaving it space.

A flow that keeps its queue short, as BBR does, gives way to whoever keeps a longer one, so neither
loss nor a long delay would ever tell us of it. But a queue of our own drains when we ease off, and
a shared one does not. So when a queue has stood for a while, we ease off and look.
"""

import math
from collections import deque

_EMPTY = 0.003
"""Seconds of queue, beyond what our own bursts explain."""
_UNYIELDING = 0.06
"""A flow that keeps this much queued takes its space by itself, through the loss that it causes."""
_FIRST_LOOK, _BETWEEN_LOOKS, _BESIDE_THE_UNYIELDING = 0.3, 3.0, 60.0
_SHARE_TO_DRAIN, _SHARE_TO_LOOK, _SHARE_BESIDE_IT = 0.75, 0.95, 0.58
_SIGNS_OF_A_FLOW = 3
"""A single late datagram may have waited for our processor."""
_MOST_REMEMBERED = 4096


class CrossTraffic:
    def __init__(self) -> None:
        self._share: float | None = None
        """Of the full rate, while we ease off."""
        self._full_rate = 0.0
        self._has_been_alone = False
        """If so, the full rate is that of the link, and not what another flow left of it."""
        self._patience, self._signs = _FIRST_LOOK, 0
        self._standing_since = self._drained_at = math.inf
        self._through_at = -math.inf
        self._own_waits: deque[tuple[int, float]] = deque(maxlen=_MOST_REMEMBERED)

    @property
    def ceiling(self) -> float:
        """Bytes per second."""
        return self._share * self._full_rate if self._share else math.inf

    @property
    def is_easing_off(self) -> bool:
        return self._share is not None

    def on_sent(self, seq: int, size: int, rate: float, now: float) -> None:
        """Work out how long a burst waits for itself, and for those just before it."""
        if self._share == _SHARE_TO_DRAIN and now >= self._drained_at:
            self._share = _SHARE_TO_LOOK
        pace = self._full_rate if self._share else rate / _SHARE_TO_DRAIN
        self._through_at = max(self._through_at, now) + size / pace
        self._own_waits.append((seq, self._through_at - now))

    def on_reading(
        self, seq: int, sent_at: float, queue: float, full_rate: float, now: float
    ) -> None:
        """The burst that ends with `seq` met this queue. `full_rate` is 0 while unknown."""
        while self._own_waits and self._own_waits[0][0] < seq:
            self._own_waits.popleft()
        beyond_ours = queue - (self._own_waits[0][1] if self._own_waits else 0)
        is_empty = beyond_ours <= _EMPTY
        if not self._share:
            self._standing_since = math.inf if is_empty else min(self._standing_since, now)
            if is_empty:
                self._patience = min(self._patience, _BETWEEN_LOOKS)
            if full_rate and now >= self._standing_since + self._patience:
                self._share, self._full_rate = _SHARE_TO_DRAIN, full_rate
                self._drained_at = now + beyond_ours / (1 - _SHARE_TO_DRAIN)
        elif self._share == _SHARE_BESIDE_IT:
            self._signs = min(self._signs + (-1 if is_empty else 1), _SIGNS_OF_A_FLOW)
            if not self._signs:
                self._stop(_FIRST_LOOK)  # It may only have paused.
            elif queue > _UNYIELDING and sent_at >= self._drained_at and not self._has_been_alone:
                self._stop(_BESIDE_THE_UNYIELDING)
        elif is_empty:
            self._has_been_alone = True
            self._stop(_BETWEEN_LOOKS)
        elif sent_at >= self._drained_at:
            self._signs += 1
            if self._signs == _SIGNS_OF_A_FLOW:
                self._share = _SHARE_BESIDE_IT
                self._drained_at = now + queue / (1 - _SHARE_BESIDE_IT)

    def _stop(self, patience: float) -> None:
        self._share, self._standing_since = None, math.inf
        self._patience, self._signs = patience, 0
