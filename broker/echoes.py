"""Noticing that a broker may be refusing our messages, which MQTT 3.1.1 has no way to say.

An agent subscribes to most of what it publishes, so its messages come back. Only one that breaks
new ground is watched: the first on its topic, or the largest yet. What goes to another agent's
inbox never comes back, so there the sign is that the agent keeps starting over.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from mergecast.broker.sender import Delivery
from mergecast.broker.traits import bytes_of

TICK = 0.5
LATE_TICKS = 3

_BUSY_BYTES = 4096  # in one tick, which is a quarter of what 250 kbit/s carries
_REPEATS = 3
_PAUSE = 0.75  # data that flows has shorter gaps, and a stalled agent asks again after longer ones
_MOST_WATCHED = 64


@dataclass
class Suspect:
    message: Delivery
    comes_back: bool
    """We subscribe to its topic. If not, only having to repeat it shows that it gets lost."""
    acknowledged: bool = False
    times_sent: int = 1
    pauses: int = 0
    """How many messages have followed it on its topic after a pause. Others may come in between,
    as a frame that is sent again has several chunks."""
    last_sent_at: float = field(default_factory=time.monotonic)
    witness: Delivery | None = None
    """A later message on a topic that works. Once that is back, this one is in no queue."""
    is_overtaken: bool = False
    late_ticks: int = 0

    @property
    def size(self) -> int:
        return bytes_of(self.message.topic, self.message.payload)

    def note_follower(self, message: Delivery) -> None:
        """A repeat that is encrypted or numbered has other bytes, but it comes after a pause."""
        before, self.last_sent_at = self.last_sent_at, time.monotonic()
        self.times_sent += message == self.message
        self.pauses += self.last_sent_at - before >= _PAUSE

    def is_late(self, *, is_quiet: bool) -> bool:
        """A stalled swarm is never quiet for long, as its members probe each other."""
        if not self.acknowledged:
            return False
        if self.comes_back:
            return is_quiet or self.is_overtaken
        return max(self.times_sent, self.pauses + 1) >= _REPEATS


class Echoes:
    def __init__(self, filters: Sequence[str]) -> None:
        self.saw_retained = asyncio.Event()
        self._filters = filters
        self._proven_topics: set[str] = set()
        self._proven_size = 0
        self._has_proven_inboxes = False
        self._suspects: dict[str, Suspect] = {}
        self._arrived = 0

    def note_filter(self, pattern: str) -> None:
        """From now on, our messages that match it come back too."""
        self._filters = list(dict.fromkeys((*self._filters, pattern)))

    def note_sent(self, message: Delivery) -> Suspect | None:
        topic, size = message.topic, bytes_of(message.topic, message.payload)
        if message.payload and topic in self._proven_topics:
            for suspect in self._suspects.values():
                if suspect.acknowledged and not suspect.witness and suspect.message.topic != topic:
                    suspect.witness = message._replace(retained=False)
        if not message.payload or (size <= self._proven_size and topic in self._proven_topics):
            return None
        if (earlier := self._suspects.get(topic)) and size <= earlier.size:
            earlier.note_follower(message)
            return None
        comes_back = any(topic_matches_sub(each, topic) for each in self._filters)
        is_proven = self._has_proven_inboxes and size <= self._proven_size
        if not comes_back and (is_proven or len(self._suspects) >= _MOST_WATCHED):
            return None
        self._suspects[topic] = Suspect(message, comes_back)
        return self._suspects[topic]

    def note_arrived(self, message: Delivery) -> None:
        self._arrived += message.size
        if message.retained:
            self.saw_retained.set()
        for each in self._suspects.values():
            each.is_overtaken |= message == each.witness
        if (suspect := self._suspects.get(message.topic)) and (
            len(message.payload) >= len(suspect.message.payload)
        ):
            self.acquit(suspect)

    def acquit(self, suspect: Suspect) -> None:
        self._proven_size = max(self._proven_size, suspect.size)
        if suspect.comes_back:
            self._proven_topics.add(suspect.message.topic)
        else:
            self._has_proven_inboxes = True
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
        """Time does not count while an echo may be queued, as it can be behind any amount."""
        while True:
            is_quiet = await self.tick(is_receiving)
            for suspect in self._suspects.values():
                is_late = suspect.is_late(is_quiet=is_quiet)
                suspect.late_ticks = suspect.late_ticks + 1 if is_late else 0
                if suspect.late_ticks >= LATE_TICKS:
                    suspect.late_ticks = 0
                    return suspect

    async def tick(self, is_receiving: Callable[[], bool]) -> bool:
        """Wait a moment, and return whether it was quiet."""
        before = self._arrived
        await asyncio.sleep(TICK)
        return self._arrived - before < _BUSY_BYTES and not is_receiving()
