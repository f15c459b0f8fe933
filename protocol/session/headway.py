"""When to give up."""

import math

from mergecast.protocol.limits import MAX_MEMBERS

_MOST_RECORDS = 4 * MAX_MEMBERS


class Headway:
    """Only a new record postpones the end, so that views cannot go in circles for ever."""

    def __init__(self, timeout: float, now: float) -> None:
        self.give_up_at = now + timeout
        self._timeout = timeout
        self._records = {"members": 0, "steps": 0}

    def note(self, measure: str, value: int, now: float) -> None:
        has_room = measure in self._records or len(self._records) < _MOST_RECORDS
        if has_room and value > self._records.get(measure, 0):
            self._records[measure] = value
            self.give_up_at = now + self._timeout

    def note_work(self, now: float) -> None:
        """Data was hashed or moved, so the next negotiation is a new one, not the last again."""
        self._records["steps"] = 0
        self.give_up_at = now + self._timeout

    def never_give_up(self) -> None:
        self.give_up_at = self._timeout = math.inf
