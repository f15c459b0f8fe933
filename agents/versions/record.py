"""What a member remembers of its bulletin: the highest head, and the machines that it has seen."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from blake3 import blake3
from pydantic import Field

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.agents.sharing.names import host_name
from mergecast.agents.sharing.ticket import Ticket
from mergecast.protocol import InputError
from mergecast.protocol.folders.entries import Model
from mergecast.protocol.folders.paths import OWN_FOLDER
from mergecast.protocol.messages.models import Name
from mergecast.protocol.versions.heads import Checker, Head
from mergecast.protocol.versions.notes import RegisterEntry
from mergecast.protocol.versions.register import Register

_RECORD, _OPTIONS = f"{OWN_FOLDER}/bulletin-v1", f"{OWN_FOLDER}/options-v1"
_LARGEST = 32 * 1024 * 1024


class _Options(Model):
    """They have a file of their own, which is seldom written: a lost `keep` would cost backups."""

    version: Literal[1]
    id: Name | None = None
    keep: Annotated[int, Field(ge=0)] | None = None


class _Stored(Model):
    version: Literal[1]
    key: str
    head: Head | None = None
    entries: tuple[RegisterEntry, ...] = ()


class BulletinRecord:
    """Several runs may share the file, so each merges it with what it knows. Without a `home`,
    nothing is kept."""

    def __init__(self, home: Path | None, ticket: Ticket) -> None:
        self._home, self._key = home, ticket.binding
        self.head: Head | None = None
        self.register = Register()
        self._take_in()
        options = self._options()
        self.id, self.keep = options.id, options.keep
        """The options as they were given last."""
        self._choices: dict[str, object] = {}

    def choose(self, id_: str | None, keep: int | None) -> None:
        self._choices = {k: v for k, v in (("id", id_), ("keep", keep)) if v is not None}
        self.id, self.keep = id_ or self.id, self.keep if keep is None else keep

    def blank_entry(self, folder: Path) -> RegisterEntry:
        if self.id:
            return RegisterEntry(name=self.id)
        tag = blake3(os.fsencode(folder.resolve()), key=self._key).hexdigest(3)
        return RegisterEntry(name=host_name(), tag=tag)

    def note_head(self, head: Head | None) -> None:
        if head and head.is_above(self.head) and Checker(self._key).accepts_head(head):
            self.head = head

    def save(self) -> None:
        """Raises `OSError`. A folder that is gone is not made again."""
        if not self._home:
            return
        if self._choices and self._update(_OPTIONS, self._options(), self._choices):
            self._choices = {}  # A later run's are not to be overwritten.
        record = self._take_in()
        fields = {"head": self.head, "entries": tuple(self.register.entries.values())}
        with suppress(FileNotFoundError, FileExistsError):  # Another run is writing the same.
            self._update(_RECORD, record, fields)

    def _update(self, path: str, old: Model, fields: Mapping[str, object]) -> bool:
        """Return whether the file is there and has the fields."""
        assert self._home
        with suppress(InputError):
            if (new := old.model_copy(update=fields)) != old:
                with FileSystem.at(self._home) as fs:
                    fs.may_write = True
                    text = new.model_dump_json(exclude_defaults=True)
                    write_own(fs, path, f"{text}\n".encode(), durably=path == _OPTIONS)
            return True
        return False

    def _options(self) -> _Options:
        if self._home:
            with suppress(ValueError), FileSystem.at(self._home) as fs:
                return _Options.model_validate_json(read_own(fs, _OPTIONS, _LARGEST))
        return _Options(version=1)

    def _take_in(self) -> _Stored:
        record = _Stored(version=1, key=self._key.hex())
        if self._home:
            with suppress(ValueError), FileSystem.at(self._home) as fs:
                found = _Stored.model_validate_json(read_own(fs, _RECORD, _LARGEST))
                record = found if found.key == record.key else record
        self.note_head(record.head)
        self.register.merge(record.entries)
        return record
