"""Where in `.mergecast` each run keeps what it replaced."""

import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Self

from mergecast.agents.disk.fs import FileSystem
from mergecast.protocol.folders.paths import OWN_FOLDER

_MOMENT = "%Y%m%dT%H%M%SZ"
_NAME = re.compile(r"[0-8][0-9]{7}T[0-9]{6}Z-[0-9a-f]{6}")


class RunKind(StrEnum):
    WHOLE_FILES = "backup-v1"
    RANGES = "backup-v2"
    UNDO = "undo-v1"
    UNKEPT = "unkept-v1"
    """An empty folder, which says that a repair without a backup came after those with one."""


@dataclass(frozen=True)
class Run:
    kind: RunKind
    name: str

    @classmethod
    def begin(cls, fs: FileSystem, kind: RunKind) -> Self:
        """Named by the time, but later than any other run, even if the clock was set back."""
        moment = int(time.time())
        for run in runs_in(fs)[-1:]:
            if latest := moment_of(run.name):
                moment = max(moment, int(latest.timestamp()) + 1)
        self = cls(kind, f"{time.strftime(_MOMENT, time.gmtime(moment))}-{secrets.token_hex(3)}")
        fs.make_private(self.folder)
        return self

    @property
    def folder(self) -> str:
        return f"{OWN_FOLDER}/{self.kind}/{self.name}"

    @property
    def journal(self) -> str:
        if self.kind is RunKind.WHOLE_FILES:  # That folder holds the user's files and nothing else.
            return f"{OWN_FOLDER}/journal-v1/{self.name}"
        return f"{self.folder}/journal"

    @property
    def intents(self) -> str:
        return f"{OWN_FOLDER}/intents-v1/{self.name}"

    @property
    def progress(self) -> str:
        """A journal of how far this run has been undone."""
        return f"{OWN_FOLDER}/undone-v1/{self.name}"

    @property
    def label(self) -> str:
        """Only the backup of a published version has one."""
        return f"{OWN_FOLDER}/labels-v1/{self.name}"

    def shelves(self, fs: FileSystem) -> list[str]:
        """Those that are there."""
        folder, _, first = self.shelf(1).rpartition("/")
        names = (name for name in fs.names_in_any(folder) if name.partition(".")[0] == first)
        return [f"{folder}/{name}" for name in names]

    def shelf(self, number: int) -> str:
        """A folder of whole things. A path that is kept again goes on the next one."""
        first = self.folder if self.kind is RunKind.WHOLE_FILES else f"{self.folder}/files"
        return first if number == 1 else f"{first}.{number}"


def moment_of(name: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(name.partition("-")[0], _MOMENT).replace(tzinfo=UTC)
    return None


def runs_in(fs: FileSystem) -> list[Run]:
    """Oldest first."""

    def age(run: Run) -> tuple[str, int]:
        status = fs.status(run.folder)
        return run.name.partition("-")[0], status.st_mtime_ns if status else 0

    names = ((kind, name) for kind in RunKind for name in fs.names_in_any(f"{OWN_FOLDER}/{kind}"))
    return sorted((Run(kind, name) for kind, name in names if _NAME.fullmatch(name)), key=age)
