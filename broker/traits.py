"""How one broker differs from an ordinary one, as far as that has shown."""

import math
from typing import NamedTuple

KEEP_ALIVES = (30, 10, 5)
"""Seconds, in order of preference."""


class Traits(NamedTuple):
    qos: int = 1
    keep_alive: int = KEEP_ALIVES[0]
    allows_retain: bool = True
    """It accepts the retain flag."""
    retains: bool = True
    """It hands retained messages to a new subscription with a wildcard."""
    splits_at_dots: bool = False
    too_large: float = math.inf
    """The smallest message that it refused, in bytes of topic and payload."""
    largest_payload: int | None = None
    """A size that is safe on any of our topics. None until it has refused a message."""


ORDINARY = Traits()


def bytes_of(topic: str, payload: bytes) -> int:
    return len(topic.encode()) + len(payload)
