"""Whether this machine has far more work than processors. Only Linux tells at once."""

import math
import os
from collections import deque
from contextlib import suppress
from pathlib import Path
from statistics import median_high

_WAITING_PER_PROCESSOR = 4
_PAUSE, _READINGS = 0.5, 5


class ProcessorLoad:
    def __init__(self) -> None:
        self._most = _WAITING_PER_PROCESSOR * (os.cpu_count() or 1)
        self._looked_at, self._is_high = -math.inf, False
        self._readings: deque[int] = deque(maxlen=_READINGS)

    def is_high(self, now: float) -> bool:
        """It goes by the tasks that could run this instant, as the load average lags a minute."""
        if now >= self._looked_at + _PAUSE:
            self._looked_at = now
            with suppress(OSError, ValueError, IndexError):
                runnable = Path("/proc/loadavg").read_bytes().split()[3].partition(b"/")[0]
                self._readings.append(int(runnable))
                self._is_high = median_high(self._readings) > self._most
        return self._is_high
