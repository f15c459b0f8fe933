"""Whether a member has time to compress what it serves.

Its jobs wait for the link while that is the limit. On a link that outruns compression they do not,
and then pieces go as they are.
"""

import math

_BUSIEST = 0.5
"""The share of the time for which jobs may run."""
_MOST_SAVED = 0.1
"""Seconds. It is also the most that can be owed."""


class Slack:
    def __init__(self) -> None:
        self._seconds, self._counted_at = _MOST_SAVED, -math.inf

    @property
    def has_some(self) -> bool:
        return self._seconds > 0

    def on_job_done(self, seconds: float, now: float) -> None:
        idle, self._counted_at = max(0, now - seconds - self._counted_at), now
        saved = min(self._seconds + _BUSIEST * idle, _MOST_SAVED)
        self._seconds = max(saved - (1 - _BUSIEST) * seconds, -_MOST_SAVED)
