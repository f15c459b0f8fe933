"""Agents on asyncio. The names below are the public interface."""

from typing import TYPE_CHECKING

from mergecast.protocol.errors import InputError, MergecastError, PlanError, SwarmError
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
    StillHashing,
    Troubled,
    ViewStarted,
    Waiting,
)
from mergecast.protocol.lazy import on_first_use

if TYPE_CHECKING:
    from mergecast.agents.api import negotiate, repair
    from mergecast.agents.disk.backup.undo import Undo, undo
    from mergecast.agents.disk.repair.dry_run import Change, Survey
    from mergecast.agents.disk.scan.describe import describe
    from mergecast.agents.disk.versions.catalog import Backup, backups, remove_backups
    from mergecast.agents.local import negotiate_locally
    from mergecast.agents.results import Agreement, Repair, Update, Version
    from mergecast.agents.sharing.joiner import join
    from mergecast.agents.sharing.preview import dry_run
    from mergecast.agents.sharing.sharer import Share, share, shared
    from mergecast.agents.versions.joining import follow
    from mergecast.agents.versions.publisher import Publishing, publish
    from mergecast.agents.versions.status import status
    from mergecast.broker import BrokerError
    from mergecast.protocol.versions.status import Machine, Status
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
            "shared": ".sharing.sharer",
            "dry_run": ".sharing.preview",
            "Survey": ".disk.repair.dry_run",
            "Change": ".disk.repair.dry_run",
            "BrokerError": "..broker",
            "Share": ".sharing.sharer",
            "backups": ".disk.versions.catalog",
            "remove_backups": ".disk.versions.catalog",
            "Backup": ".disk.versions.catalog",
            "follow": ".versions.joining",
            "publish": ".versions.publisher",
            "Publishing": ".versions.publisher",
            "status": ".versions.status",
            "Status": "..protocol.versions.status",
            "Machine": "..protocol.versions.status",
            "Update": ".results",
            "Version": ".results",
        },
    )

__all__ = [
    "Agreed",
    "Agreement",
    "Backup",
    "BrokerError",
    "Change",
    "Event",
    "Hashed",
    "InputError",
    "Joined",
    "Left",
    "Machine",
    "MergecastError",
    "Merged",
    "Notice",
    "PlanError",
    "Progressed",
    "Publishing",
    "Pulled",
    "Recovered",
    "Repair",
    "Share",
    "Status",
    "StillHashing",
    "Survey",
    "SwarmError",
    "Troubled",
    "Undo",
    "Update",
    "Version",
    "ViewStarted",
    "Waiting",
    "backups",
    "describe",
    "dry_run",
    "follow",
    "join",
    "negotiate",
    "negotiate_locally",
    "publish",
    "remove_backups",
    "repair",
    "share",
    "shared",
    "status",
    "undo",
]
