"""Whether this machine has far more work than processors. Only Linux tells at once."""

import math
import os
from contextlib import suppress
from pathlib import Path

_WAITING_PER_PROCESSOR = 4
_PAUSE, _MEMORY = 0.5, 2.0


class Load:
    def __init__(self) -> None:
        self._most = _WAITING_PER_PROCESSOR * (os.cpu_count() or 1)
        self._looked_at = self._high_at = -math.inf

    def is_high(self, now: float) -> bool:
        """It goes by the tasks that could run this instant, as the load average lags a minute."""
        if now >= self._looked_at + _PAUSE:
            self._looked_at = now
            with suppress(OSError, ValueError, IndexError):
                runnable = Path("/proc/loadavg").read_bytes().split()[3].partition(b"/")[0]
                self._high_at = now if int(runnable) > self._most else self._high_at
        return now < self._high_at + _MEMORY
