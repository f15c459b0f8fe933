"""When to give up."""

import math

from mergecast.protocol.interface.settings import crowding
from mergecast.protocol.limits import MAX_MEMBERS

_PROBES_TO_RECOVER = 6
_MOST_RECORDS = 4 * MAX_MEMBERS


class Timeout:
    """Only a new record postpones the end, so that views cannot go in circles for ever."""

    def __init__(self, seconds: float, now: float) -> None:
        self._ends_at, self._seconds, self._extra = now + seconds, seconds, 0.0
        self._records = {"members": 0, "steps": 0}

    @property
    def expires_at(self) -> float:
        return self._ends_at + self._extra

    def allow_for(self, members: int) -> None:
        """A large swarm probes seldom, and has to get through its probes before anyone gives up."""
        self._extra = max(self._extra, int(_PROBES_TO_RECOVER * crowding(members)))

    def restart_if_record(self, measure: str, value: int, now: float) -> None:
        has_space = measure in self._records or len(self._records) < _MOST_RECORDS
        if has_space and value > self._records.get(measure, 0):
            self._records[measure] = value
            self._ends_at = now + self._seconds

    def restart(self, now: float) -> None:
        """Data was hashed or moved, so the next negotiation is a new one, not the last again."""
        self._records["steps"] = 0
        self._ends_at = now + self._seconds

    def cancel(self) -> None:
        self._ends_at = self._seconds = math.inf
