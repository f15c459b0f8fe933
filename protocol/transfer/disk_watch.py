"""Whether this member's disk keeps up, by how long its jobs take."""

import math

HUNG, BUSY = "hung", "busy"

_HUNG_AFTER = 4.0
_SAMPLE, _BUSY_SHARE = 3.0, 0.8


class DiskWatch:
    def __init__(self) -> None:
        self._job_since: float | None = None
        self._sample_since, self._worked = math.inf, 0.0
        self._is_busy = False

    def on_job_started(self, now: float) -> None:
        self._job_since, self._sample_since = now, min(self._sample_since, now)

    def on_job_done(self, now: float) -> float:
        """Return how long it took."""
        took = now - (now if self._job_since is None else self._job_since)
        self._worked += took
        self._job_since = None
        if (seconds := now - self._sample_since) >= _SAMPLE:
            self._is_busy = self._worked > _BUSY_SHARE * seconds
            self._sample_since, self._worked = now, 0
        return took

    def hangs_at(self, slowdown: float) -> float:
        """When the running job has taken too long."""
        return math.inf if self._job_since is None else self._job_since + _HUNG_AFTER * slowdown

    def state(self, now: float, slowdown: float) -> str | None:
        if now >= self.hangs_at(slowdown):
            return HUNG
        return BUSY if self._is_busy else None
