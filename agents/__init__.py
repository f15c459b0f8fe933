"""Agents on asyncio. The names below are the public interface."""

from mergecast.agents.api import negotiate
from mergecast.agents.local import negotiate_locally
from mergecast.agents.results import Agreement
from mergecast.protocol.session.events import (
    Agreed,
    Event,
    Joined,
    Left,
    Merged,
    Notice,
    ViewStarted,
)

__all__ = [
    "Agreed",
    "Agreement",
    "Event",
    "Joined",
    "Left",
    "Merged",
    "Notice",
    "ViewStarted",
    "negotiate",
    "negotiate_locally",
]
