"""Which members keep being restarted, and whether they get anywhere between restarts."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from mergecast.agents.sharing.names import by_name
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.topics import Address

MOST_REMEMBERED = 4 * MAX_MEMBERS
_RESTARTS_OF_TROUBLE, _STUCK_AFTER = 2, 10.0


@dataclass
class _History:
    """Of one name, since that member was last whole."""

    incarnation: str
    restarts: int = 0
    most_held: float = -1
    gained_at: float = 0


class Restarts:
    def __init__(self) -> None:
        self._histories: dict[str, _History] = {}

    def keeps_restarting(self, name: str) -> bool:
        history = self._histories.get(name)
        return bool(history and history.restarts >= _RESTARTS_OF_TROUBLE)

    def gains_nothing(self, name: str) -> bool:
        history = self._histories.get(name)
        return not history or time.monotonic() >= history.gained_at + _STUCK_AFTER

    def note_present(self, members: Iterable[Address]) -> list[str]:
        """Return the names that have just been restarted once too often."""
        troubled = []
        for address in sorted(members, key=lambda each: each.incarnation):
            history = self._histories.get(name := by_name(address.id))
            if not history and len(self._histories) < MOST_REMEMBERED:
                self._histories[name] = _History(address.incarnation)
            elif history and address.incarnation > history.incarnation:
                history.incarnation = address.incarnation
                history.restarts += 1
                if history.restarts == _RESTARTS_OF_TROUBLE:
                    troubled.append(name)
        return troubled

    def note_held(self, name: str, held: float) -> None:
        if (history := self._histories.get(name)) and held > history.most_held:
            history.most_held, history.gained_at = held, time.monotonic()

    def forget(self, name: str) -> None:
        self._histories.pop(name, None)
