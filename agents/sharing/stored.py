"""The files that hold a secret: the sharer's record, a joined folder's, and a ticket file.

Each is replaced whole or not at all. Whatever writes one returns whether it is for its owner only,
which it cannot be on a file system without permissions.
"""

import hashlib
import json
import os
import secrets
import socket
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from mergecast.agents.disk.fs import FileSystem, ObstacleError
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.agents.disk.scan.exclusions import Selection
from mergecast.agents.sharing.ticket import Secret, Ticket, looks_like_ticket, random_port
from mergecast.protocol import InputError
from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.folders.entries import Escaped
from mergecast.protocol.folders.paths import OWN_FOLDER, escaped

_JOINED = f"{OWN_FOLDER}/ticket-v1"
_SELECTED = f"{OWN_FOLDER}/only-v1"
_LARGEST, _LARGEST_SELECTION = 4096, 4 * 1024 * 1024
_JUST_NOW = 15.0


class _Shared(BaseModel):
    version: Literal[1]
    manifest: str
    secret: Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
    port: Annotated[int, Field(gt=0, lt=65536)]


class _Joined(BaseModel):
    version: Literal[1]
    ticket: str
    hosts: list[str]


class _Selected(BaseModel):
    version: Literal[1]
    only: list[Escaped]


class Memory(NamedTuple):
    ticket: Ticket
    hosts: Sequence[str]
    """Other members, one of which may run the broker by now."""


def state_folder() -> Path:
    """A shared folder may be read-only, so its record is kept here."""
    base = os.environ.get("XDG_STATE_HOME", "")
    home = Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return (Path(base) if Path(base).is_absolute() else home) / "mergecast" / "shares-v1"


def publications_folder() -> Path:
    return state_folder().with_name("publications-v1")


def name_for(folder: Path) -> str:
    """Of a record about it. Machines may have one home folder between them."""
    location = os.fsencode(f"{socket.gethostname()}\n{folder.resolve()}")
    return hashlib.sha256(location).hexdigest()[:32]


def recall_share(folder: Path, digest: str) -> tuple[Secret, int]:
    """A changed folder gets a new secret. It keeps its port, where old tickets are told so."""
    try:
        record = _Shared.model_validate_json(_start_of(_record_of(folder)))
    except (OSError, ValidationError):
        return Secret(), random_port()
    is_same = record.manifest == digest
    return Secret(bytes.fromhex(record.secret)) if is_same else Secret(), record.port


def record_share(folder: Path, digest: str, secret: Secret, port: int) -> bool:
    """An `OSError` names the obstacle in its `strerror`."""
    record = _Shared(version=1, manifest=digest, secret=secret.value.hex(), port=port)
    try:
        state_folder().mkdir(0o700, parents=True, exist_ok=True)
        return _write_privately(_record_of(folder), record.model_dump_json())
    except OSError as error:
        way = state_folder(), *state_folder().parents
        nearest = next(each for each in way if os.path.lexists(each))
        cause = f"cannot write in {nearest}: {error.strerror}"
        raise OSError(
            error.errno, cause if nearest.is_dir() else f"{nearest} is not a folder"
        ) from None


def recall_ticket(folder: Path) -> Memory | None:
    """Somebody else's record is not believed: it would decide what the folder is to hold."""
    with suppress(ValueError), FileSystem.at(folder) as fs:
        record = _Joined.model_validate_json(read_own(fs, _JOINED, _LARGEST))
        return Memory(Ticket.parse(record.ticket), record.hosts)
    return None


def remembered(folder: Path) -> Memory:
    if memory := recall_ticket(folder):
        return memory
    raise InputError(
        f"{folder} remembers no ticket: give the one that `mergecast share` or `publish` printed"
    )


def was_just_joined(folder: Path) -> bool:
    """Each run records its ticket as it starts, so a fresh record shows a restart."""
    with suppress(OSError):
        return 0 <= time.time() - (folder / _JOINED).lstat().st_mtime < _JUST_NOW
    return False


def record_ticket(folder: Path, memory: Memory) -> bool:
    """An `OSError` names the obstacle in its `strerror`."""
    record = {"version": 1, "ticket": memory.ticket.text, "hosts": list(memory.hosts)}
    with FileSystem.at(folder) as fs:
        fs.may_write = True
        try:
            return not write_own(fs, _JOINED, f"{json.dumps(record)}\n".encode()).st_mode & 0o077
        except ObstacleError as error:
            raise OSError(error.errno, f"{folder / error.filename} {error.cause}") from None
        except OSError as error:
            raise OSError(
                error.errno, f"cannot write {folder / _JOINED}: {error.strerror}"
            ) from None


def selection_for(folder: Path, only: Iterable[str] | None) -> Selection | None:
    """Without patterns, the folder's last choice holds. To pass over it could prune the rest."""
    if only is not None:
        return Selection.of(only)
    if not os.path.lexists(folder / _SELECTED):
        return None
    with FileSystem.at(folder) as fs, suppress(ValidationError):
        record = _Selected.model_validate_json(read_own(fs, _SELECTED, _LARGEST_SELECTION))
        return Selection.of(record.only)
    raise InputError(
        f"{folder / _SELECTED} is damaged, another user's or from a later release: "
        "give --only again, or --only '*' for everything"
    )


def as_before(selection: Selection) -> str:
    patterns = listed([quoted(each, 80) for each in selection.patterns])
    return f"only {patterns}, as before; --only '*' takes everything"


def record_selection(folder: Path, selection: Selection | None) -> None:
    with FileSystem.at(folder) as fs:
        fs.may_write = True
        if selection:
            record = {"version": 1, "only": [*map(escaped, selection.patterns)]}
            write_own(fs, _SELECTED, f"{json.dumps(record)}\n".encode())
        else:
            fs.remove(_SELECTED)


def not_private(location: Path) -> str:
    return f"the ticket cannot be kept private in {location}: whoever can read it there can join"


def read_ticket_file(path: Path) -> str:
    try:
        return _start_of(path).decode(errors="replace")
    except OSError as error:
        raise InputError(f"cannot read the ticket in {path}: {error.strerror}") from None


def check_ticket_file(path: Path, folder: Path) -> None:
    """Hashing can take hours, so a slip in the path should show before it."""
    if path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the ticket file {path} must lie outside what is shared")
    if not path.resolve().parent.is_dir():
        raise InputError(f"cannot write the ticket to {path}: its folder does not exist")
    if path.exists() and not (
        path.is_file() and (not path.stat().st_size or looks_like_ticket(read_ticket_file(path)))
    ):
        raise InputError(f"{path} exists and is no ticket file, so it is not overwritten")


def check_no_link_leads_to(path: Path, folder: Path, listed_paths: Iterable[str]) -> None:
    ticket_file = path.resolve()
    for each in listed_paths:
        if ticket_file.is_relative_to((folder / each).resolve()):
            raise InputError(f"the ticket file {path} would be shared, as {each} leads to it")


def write_ticket_file(path: Path, ticket: str) -> bool:
    try:
        return _write_privately(path.resolve(), ticket)
    except OSError as error:
        raise InputError(f"cannot write the ticket to {path}: {error.strerror}") from None


def _record_of(folder: Path) -> Path:
    return state_folder() / f"{name_for(folder)}.json"


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LARGEST)


def _write_privately(path: Path, line: str) -> bool:
    draft = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(line + "\n")
        return not draft.rename(path).stat().st_mode & 0o077
    except OSError:
        draft.unlink(missing_ok=True)
        raise
