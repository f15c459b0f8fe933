"""Where in `.mergecast` each run keeps what it replaced."""

import calendar
import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from mergecast.agents.disk.backups.access import look, names_in
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import OWN_FOLDER

_MOMENT = "%Y%m%dT%H%M%SZ"
_NAME = re.compile(r"[0-8][0-9]{7}T[0-9]{6}Z-[0-9a-f]{6}")


class Kind(StrEnum):
    WHOLE_FILES = "backup-v1"
    RANGES = "backup-v2"
    UNDO = "undo-v1"


@dataclass(frozen=True)
class Run:
    kind: Kind
    name: str

    @classmethod
    def after_all_others(cls, tree: Tree, kind: Kind) -> Self:
        """Named by the time, but later than any other run, even if the clock was set back."""
        moment = int(time.time())
        for run in runs_in(tree)[-1:]:
            with suppress(ValueError):
                latest = calendar.timegm(time.strptime(run.name.partition("-")[0], _MOMENT))
                moment = max(moment, latest + 1)
        return cls(kind, f"{time.strftime(_MOMENT, time.gmtime(moment))}-{secrets.token_hex(3)}")

    @property
    def folder(self) -> str:
        return f"{OWN_FOLDER}/{self.kind}/{self.name}"

    @property
    def journal(self) -> str:
        if self.kind is Kind.WHOLE_FILES:  # that folder holds the user's files and nothing else
            return f"{OWN_FOLDER}/journal-v1/{self.name}"
        return f"{self.folder}/journal"

    @property
    def progress(self) -> str:
        """A journal of how far this run has been undone."""
        return f"{OWN_FOLDER}/undone-v1/{self.name}"

    def shelf(self, number: int) -> str:
        """A folder of whole things. A path that is kept again goes on the next one."""
        first = self.folder if self.kind is Kind.WHOLE_FILES else f"{self.folder}/files"
        return first if number == 1 else f"{first}.{number}"


def runs_in(tree: Tree) -> list[Run]:
    """Oldest first."""

    def age(run: Run) -> tuple[str, int]:
        status = look(tree, run.folder)
        return run.name.partition("-")[0], status.st_mtime_ns if status else 0

    names = ((kind, name) for kind in Kind for name in names_in(tree, f"{OWN_FOLDER}/{kind}"))
    return sorted((Run(kind, name) for kind, name in names if _NAME.fullmatch(name)), key=age)
