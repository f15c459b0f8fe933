"""The publisher's records. They lie outside the folder, so that no copy of it has the key."""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from blake3 import blake3
from pydantic import Field

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.agents.disk.fs.system import try_to_lock
from mergecast.agents.driver import EventHandler
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.ticket import Secret, Ticket, random_port
from mergecast.protocol import InputError, Manifest, MergecastError, SwarmError
from mergecast.protocol.folders.entries import Escaped, Model
from mergecast.protocol.folders.revisions import Parsed, parse_revision
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.limits import MAX_MANIFEST_BYTES
from mergecast.protocol.messages.compression import compress, decompress
from mergecast.protocol.versions.heads import KEY_BYTES, Checker, Head, Signer

VERSIONS_KEPT = 32
"""A rollback needs the manifest, so it reaches back this far."""

LONGEST_TURN = 3600.0
"""Seconds to wait for another run that is making a version."""

_LOCK_PAUSE = 0.1
_KEY, _CHOICES, _STAMPS, _VERSIONS, _PIPE = "key.json", "choices.json", "stamps", "versions", "pipe"
_LARGEST_KEY, _LARGEST_CHOICES = 4096, 4 * 1024 * 1024


class Key(Model):
    version: Literal[1]
    key: Annotated[str, Field(pattern="^[0-9a-f]{64}$", repr=False)]
    secret: Annotated[str, Field(pattern="^[0-9a-f]{32}$", repr=False)]
    port: Annotated[int, Field(gt=0, lt=65536)]

    @property
    def signer(self) -> Signer:
        return Signer(bytes.fromhex(self.key))

    @property
    def ticket(self) -> Ticket:
        """Without addresses."""
        return Ticket(Secret(bytes.fromhex(self.secret)), self.signer.public_key)


class Choices(Model):
    """A later `publish` without options must not let out what an earlier one left out."""

    version: Literal[1]
    folder: str = ""
    """A digest of its path, by which the key is found after the host has got another name."""
    ticket: str = Field(default="", repr=False)
    exclude: tuple[Escaped, ...] = ()
    follow_links: bool = False


class SignedManifest(NamedTuple):
    head: Head
    manifest: Manifest


class Publication:
    def __init__(self, folder: Path) -> None:
        self.folder, self.home = folder, stored.publications_folder() / stored.name_for(folder)
        self.key_file, self._pipe = self.home / _KEY, self.home / _PIPE

    # The key

    def key(self) -> Key | None:
        return _read_key(self.key_file) if os.path.lexists(self.key_file) else None

    def make_key(self, source: Path | None, *, new_secret: bool) -> Key:
        """The one that it has, or else the one in `source`, or else a new one."""
        own, given = self.key(), source and _read_key(source)
        if own and given and own.key != given.key:
            raise InputError(f"this folder has another key, in {self.home}; move that away first")
        fields = {"key": secrets.token_hex(KEY_BYTES), "secret": Secret().value.hex()}
        key = own or given or Key(version=1, port=random_port(), **fields)
        if new_secret:
            key = key.model_copy(update={"secret": fields["secret"]})
        if not own:
            self._check_fits(key, is_wanted=bool(given or new_secret))
            self.choose(folder=self._path_digest)
        if key != own:
            self.save_key(key)
        return key

    def _check_fits(self, key: Key, *, is_wanted: bool) -> None:
        """A new key is a new ticket, so making one unasked would leave the followers behind."""
        if (head := self.head()) and not Checker(key.signer.public_key).accepts_head(head):
            raise InputError(
                f"the key that signed the versions of {self.folder} is missing: give its copy to "
                f"--publisher-key, or remove {self.home} to start again under a new ticket"
            )
        if is_wanted:
            return
        joined = self.folder.is_dir() and stored.recall_ticket(self.folder)
        if joined and joined.ticket.is_lasting:
            raise InputError(
                f"{self.folder} is a copy of what another folder publishes. To move the publisher "
                "here, give --publisher-key; to publish it apart from that, --new-ticket"
            )
        if other := self._key_under_another_host_name():
            raise InputError(
                f"{self.folder} was published under another host name. To keep that ticket, give "
                f"--publisher-key {other} and any --exclude; otherwise --new-ticket"
            )

    def _key_under_another_host_name(self) -> Path | None:
        for path in sorted(self.home.parent.glob(f"*/{_CHOICES}")):
            with suppress(OSError, ValueError), path.open("rb") as file:
                other = Choices.model_validate_json(file.read(_LARGEST_CHOICES))
                if other.folder == self._path_digest and path.parent != self.home:
                    return path.with_name(_KEY)
        return None

    @property
    def _path_digest(self) -> str:
        return blake3(os.fsencode(self.folder.resolve())).hexdigest(16)

    def save_key(self, key: Key) -> None:
        self._write(_KEY, key.model_dump_json().encode() + b"\n")

    # Options and stamps

    def choices(self) -> Choices:
        if not os.path.lexists(self.home / _CHOICES):
            return Choices(version=1)
        with suppress(ValueError):
            return Choices.model_validate_json(self._read(_CHOICES, _LARGEST_CHOICES))
        raise InputError(
            f"{self.home / _CHOICES} is damaged, or from a later release: "
            "remove it, and give any --exclude or --follow-links again"
        )

    def choose(self, **fields: object) -> Choices:
        if (new := (old := self.choices()).model_copy(update=fields)) != old:
            self._write(_CHOICES, new.model_dump_json().encode() + b"\n")
        return new

    def stamps(self) -> bytes:
        return self._read(_STAMPS, MAX_MANIFEST_BYTES)

    def save_stamps(self, stamps: bytes) -> None:
        self._write(_STAMPS, stamps, durably=False)

    # Versions

    def numbers(self) -> list[int]:
        with suppress(OSError):
            names = [each.name for each in (self.home / _VERSIONS).iterdir()]
            return sorted(int(name) for name in names if name.isascii() and name.isdigit())
        return []

    def head(self) -> Head | None:
        """The highest that was made here, and can be read."""
        return next(filter(None, (self._parts(n)[0] for n in reversed(self.numbers()))), None)

    def version(self, number: int, like: SignedManifest | None = None) -> SignedManifest | None:
        """It takes less time if it is much `like` another that is kept here."""
        head, text = self._text_of(number)
        earlier = like and Parsed(like.manifest, self._text_of(like.head.version)[1])
        with suppress(InputError):
            if (
                head
                and (found := parse_revision(text, head.manifest, earlier)).digest == head.manifest
            ):
                return SignedManifest(head, found)
        return None

    def add(self, head: Head, manifest: Manifest) -> None:
        line = b"mergecast version 1 %b\n" % head.model_dump_json().encode()
        if len(text := manifest.to_bytes()) > MAX_MANIFEST_BYTES:
            raise InputError(f"the manifest is over the limit of {MAX_MANIFEST_BYTES >> 20} MiB")
        self._write(f"{_VERSIONS}/{head.version}", line + compress(text))
        for number in self.numbers()[:-VERSIONS_KEPT]:
            (self.home / _VERSIONS / str(number)).unlink(missing_ok=True)

    def _text_of(self, number: int) -> tuple[Head | None, bytes]:
        head, rest = self._parts(number)
        with suppress(MergecastError):
            return head, decompress(rest, MAX_MANIFEST_BYTES)
        return None, b""

    def _parts(self, number: int) -> tuple[Head | None, bytes]:
        line, _, rest = self._read(f"{_VERSIONS}/{number}", MAX_MANIFEST_BYTES).partition(b"\n")
        with suppress(ValueError):
            return Head.model_validate_json(line.removeprefix(b"mergecast version 1 ")), rest
        return None, b""

    # Several runs

    @contextmanager
    def lock(self, name: Literal["serving", "writing"]) -> Iterator[bool]:
        """Whether this run has got it."""
        with self._explaining():
            self.home.mkdir(0o700, parents=True, exist_ok=True)
            descriptor = os.open(self.home / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield try_to_lock(descriptor)
        finally:
            os.close(descriptor)

    @asynccontextmanager
    async def turn(self, tell: EventHandler) -> AsyncIterator[None]:
        """One run at a time makes a key or a version."""
        for attempt in range(int(LONGEST_TURN / _LOCK_PAUSE)):
            with self.lock("writing") as is_ours:
                if is_ours:
                    yield
                    return
            if attempt == int(1 / _LOCK_PAUSE):
                tell(Notice(f"waiting for another run that is publishing {self.folder}"))
            await asyncio.sleep(_LOCK_PAUSE)
        raise SwarmError(f"another run has been publishing {self.folder} for an hour")

    @contextmanager
    def listening(self) -> Iterator[int]:
        """A descriptor that has something to read whenever a version was added."""
        with self._explaining():
            self._pipe.unlink(missing_ok=True)
            os.mkfifo(self._pipe, 0o600)
            descriptor = os.open(self._pipe, os.O_RDWR | os.O_NONBLOCK)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def notify(self) -> None:
        """A publisher that has yet to listen looks for the newest version when it begins."""
        with (
            suppress(OSError),
            os.fdopen(os.open(self._pipe, os.O_WRONLY | os.O_NONBLOCK), "wb", 0) as pipe,
        ):
            pipe.write(b".")

    def _read(self, name: str, limit: int) -> bytes:
        with suppress(InputError), FileSystem.at(self.home) as fs:
            return read_own(fs, name, limit)
        return b""

    def _write(self, name: str, content: bytes, *, durably: bool = True) -> None:
        with self._explaining(), FileSystem.at(self.home) as fs:
            fs.may_write = True
            write_own(fs, name, content, durably=durably)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "XDG_STATE_HOME chooses another place"
            raise SwarmError(f"cannot write in {self.home}: {error.strerror}; {advice}") from None


def ticket_of(folder: Path) -> str | None:
    """As its publisher has printed it last."""
    return Publication(folder).choices().ticket or None


def _read_key(path: Path) -> Key:
    try:
        with path.open("rb") as file:
            return Key.model_validate_json(file.read(_LARGEST_KEY))
    except OSError as error:
        raise InputError(f"cannot read the key in {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(
            f"{path} is no publisher's key, or is damaged or from a later release"
        ) from None
