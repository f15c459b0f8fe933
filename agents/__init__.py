"""Agents on asyncio. The names below are the public interface."""

from mergecast.agents.api import negotiate, repair
from mergecast.agents.disk.describe import describe
from mergecast.agents.local import negotiate_locally
from mergecast.agents.results import Agreement, Repair
from mergecast.protocol.interface.events import (
    Agreed,
    Event,
    Hashed,
    Joined,
    Left,
    Merged,
    Notice,
    Recovered,
    ViewStarted,
)

__all__ = [
    "Agreed",
    "Agreement",
    "Event",
    "Hashed",
    "Joined",
    "Left",
    "Merged",
    "Notice",
    "Recovered",
    "Repair",
    "ViewStarted",
    "describe",
    "negotiate",
    "negotiate_locally",
    "repair",
]
