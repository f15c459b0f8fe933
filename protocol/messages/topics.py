"""Topic names."""

import re
from functools import lru_cache
from typing import NamedTuple

from mergecast.protocol.errors import InputError, MessageError
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import VERSION
from mergecast.protocol.names import checked_name

_AGENT_LEVELS = re.compile(r"([^/]{1,64})/([0-9a-f]{24})")


class Address(NamedTuple):
    """One run of one agent."""

    id: str
    incarnation: str


def incarnation(started_ms: int, entropy: bytes) -> str:
    """The start time leads, so that of two agents with one id the later one gives way."""
    return f"{started_ms % 2**48:012x}{entropy[:6].hex()}"


class Topics:
    """The topics of one swarm. What an agent tells everybody shares one, to keep in order."""

    def __init__(self, swarm: str) -> None:
        self._root = f"mergecast/v{VERSION}/{checked_name(swarm, 'swarm name')}/"
        self._agents = f"{self._root}agent/"
        self.all_agents = f"{self._agents}+/+"
        self._reports = f"{self._root}report/"
        self.all_reports = f"{self._reports}+/+"
        self.data = f"{self._root}data"

    def of(self, address: Address) -> str:
        return f"{self._agents}{address.id}/{address.incarnation}"

    def reports_of(self, address: Address) -> str:
        """For what only senders, keepers and observers need to hear."""
        return f"{self._reports}{address.id}/{address.incarnation}"

    def is_report(self, topic: str) -> bool:
        return topic.startswith(self._reports)

    def to(self, address: Address) -> str:
        """For frames that are meant for one agent."""
        return f"{self._root}to/{address.id}/{address.incarnation}"

    def sender(self, topic: str) -> Address:
        # Some brokers also deliver retained messages that nobody subscribed to.
        stem = self._reports if self.is_report(topic) else self._agents
        if not topic.startswith(stem):
            raise MessageError("foreign-topic")
        return parse_address(topic[len(stem) :][:100])


@lru_cache(maxsize=2 * MAX_MEMBERS)
def parse_address(levels: str) -> Address:
    """From `id/incarnation`."""
    if not (match := _AGENT_LEVELS.fullmatch(levels)):
        raise MessageError("foreign-topic")
    try:
        return Address(checked_name(match[1]), match[2])
    except InputError:
        raise MessageError("foreign-topic") from None
