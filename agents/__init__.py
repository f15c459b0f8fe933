"""Agents on asyncio. The names below are the public interface."""

from typing import TYPE_CHECKING

from mergecast.protocol.interface.events import (
    Agreed,
    Event,
    Hashed,
    Joined,
    Left,
    Merged,
    Notice,
    Progressed,
    Pulled,
    Recovered,
    Troubled,
    ViewStarted,
)
from mergecast.protocol.lazy import on_first_use

if TYPE_CHECKING:
    from mergecast.agents.api import negotiate, repair
    from mergecast.agents.disk.backup.undo import Undo, undo
    from mergecast.agents.disk.scan.describe import describe
    from mergecast.agents.local import negotiate_locally
    from mergecast.agents.results import Agreement, Repair
    from mergecast.agents.sharing.joiner import join
    from mergecast.agents.sharing.sharer import Share, share
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        {
            "negotiate": ".api",
            "repair": ".api",
            "describe": ".disk.scan.describe",
            "undo": ".disk.backup.undo",
            "Undo": ".disk.backup.undo",
            "negotiate_locally": ".local",
            "Agreement": ".results",
            "Repair": ".results",
            "join": ".sharing.joiner",
            "share": ".sharing.sharer",
            "Share": ".sharing.sharer",
        },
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
    "Progressed",
    "Pulled",
    "Recovered",
    "Repair",
    "Share",
    "Troubled",
    "Undo",
    "ViewStarted",
    "describe",
    "join",
    "negotiate",
    "negotiate_locally",
    "repair",
    "share",
    "undo",
]
