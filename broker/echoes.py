"""Noticing that a broker may be refusing our messages, which MQTT 3.1.1 has no way to say.

An agent subscribes to most of what it publishes, so its messages come back. Only one that breaks
new ground is watched: the first on its topic, or the largest yet.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from paho.mqtt.client import topic_matches_sub

from mergecast.broker.sender import Delivery
from mergecast.broker.traits import bytes_of

TICK = 0.5
QUIET_TICKS = 3

_BUSY_BYTES = 4096  # in one tick, which is a quarter of what 250 kbit/s carries
_REPEATS = 3
_MOST_WATCHED = 64


@dataclass
class Suspect:
    message: Delivery
    comes_back: bool
    """We subscribe to its topic. If not, only having to repeat it shows that it gets lost."""
    acknowledged: bool = False
    times_sent: int = 1
    quiet_ticks: int = 0

    @property
    def size(self) -> int:
        return bytes_of(self.message.topic, self.message.payload)


class Echoes:
    def __init__(self, filters: Sequence[str]) -> None:
        self.saw_retained = asyncio.Event()
        self._filters = filters
        self._proven_topics: set[str] = set()
        self._proven_size = 0
        self._suspects: dict[str, Suspect] = {}
        self._arrived = 0

    def note_sent(self, message: Delivery) -> Suspect | None:
        topic, size = message.topic, bytes_of(message.topic, message.payload)
        if not message.payload or (size <= self._proven_size and topic in self._proven_topics):
            return None
        if (earlier := self._suspects.get(topic)) and size <= earlier.size:
            earlier.times_sent += message == earlier.message
            return None
        comes_back = any(topic_matches_sub(each, topic) for each in self._filters)
        if not comes_back and (size <= self._proven_size or len(self._suspects) >= _MOST_WATCHED):
            return None
        self._suspects[topic] = Suspect(message, comes_back)
        return self._suspects[topic]

    def note_arrived(self, message: Delivery) -> None:
        self._arrived += message.size
        if message.retained:
            self.saw_retained.set()
        if (suspect := self._suspects.get(message.topic)) and (
            len(message.payload) >= len(suspect.message.payload)
        ):
            self.acquit(suspect)

    def acquit(self, suspect: Suspect) -> None:
        self._proven_size = max(self._proven_size, suspect.size)
        if suspect.comes_back:
            self._proven_topics.add(suspect.message.topic)
        self.forget(suspect)

    def forget(self, suspect: Suspect) -> None:
        if self._suspects.get(suspect.message.topic) is suspect:
            del self._suspects[suspect.message.topic]

    def is_watching(self, suspect: Suspect) -> bool:
        return suspect.message.topic in self._suspects

    def has_heard_on(self, topic: str) -> bool:
        return topic in self._proven_topics

    def largest_suspect(self, *, or_acknowledged: bool) -> Suspect | None:
        """What may have made the broker close the connection."""
        open_cases = (s for s in self._suspects.values() if or_acknowledged or not s.acknowledged)
        return max(open_cases, key=lambda each: each.size, default=None)

    async def wait_for_overdue(self, is_receiving: Callable[[], bool]) -> Suspect:
        """Time counts only while little arrives, as an echo can be queued behind any amount."""
        while True:
            is_quiet = await self.tick(is_receiving)
            for suspect in self._suspects.values():
                is_due = suspect.comes_back or suspect.times_sent >= _REPEATS
                is_late = is_quiet and is_due and suspect.acknowledged
                suspect.quiet_ticks = suspect.quiet_ticks + 1 if is_late else 0
                if suspect.quiet_ticks >= QUIET_TICKS:
                    suspect.quiet_ticks = 0
                    return suspect

    async def tick(self, is_receiving: Callable[[], bool]) -> bool:
        """Wait a moment, and return whether it was quiet."""
        before = self._arrived
        await asyncio.sleep(TICK)
        return self._arrived - before < _BUSY_BYTES and not is_receiving()
