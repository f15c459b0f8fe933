"""Telling a sender's user whom its multicast does not reach, and which port to open."""

from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox

_MOST_NAMED = 3


class Deafness:
    def __init__(self) -> None:
        self._named: set[str] = set()

    def note(self, id_: str, channel: Channel, outbox: Outbox) -> None:
        """Where a network carries no multicast, a line for each member would be noise."""
        if id_ not in self._named and len(self._named) <= _MOST_NAMED:
            self._named.add(id_)
            who = id_ if len(self._named) <= _MOST_NAMED else "more members either"
            outbox.add(Notice(f"multicast does not reach {who}; {channel.advice}"))
