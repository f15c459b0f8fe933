"""The messages of a bulletin."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, TypeAdapter, ValidationError

from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.entries import Model
from mergecast.protocol.limits import MAX_MEMBERS, MAX_MESSAGE_BYTES
from mergecast.protocol.messages.models import Incarnation, LinkHosts, Name, Tally
from mergecast.protocol.versions.heads import LAST_SECOND, Head, ManifestDigest, Signature
from mergecast.protocol.wording import printable

MOST_EDITS, MOST_PROBLEMS, LONGEST_TEXT = 8, 4, 300
MOST_ENTRIES = 2 * MAX_MEMBERS

Activity: TypeAlias = Literal["idle", "fetching", "stalled", "updating"]
_Text = Annotated[str, Field(max_length=LONGEST_TEXT)]


class RegisterEntry(Model):
    """What is remembered of a machine."""

    name: Name
    tag: Annotated[str, Field(pattern="^([0-9a-f]{6})?$")] = ""
    """It tells apart the folders of a machine that goes by its host name."""
    time: Annotated[int, Field(ge=0, le=1000 * LAST_SECOND)] = 0
    """Milliseconds since 1970, by that machine's clock. Of two entries the later one holds."""
    version: Tally = 0
    manifest: ManifestDigest | None = None
    publishes: bool = False
    edited: Tally = 0
    edits: Annotated[tuple[_Text, ...], Field(max_length=MOST_EDITS)] = ()
    problems: Annotated[tuple[_Text, ...], Field(max_length=MOST_PROBLEMS)] = ()
    forgotten: bool = False

    @property
    def key(self) -> tuple[str, str]:
        return self.name, self.tag

    def holding(self, head: Head | None, edited: Sequence[str], problems: Sequence[str]) -> Self:
        """Texts are cut to the limits."""
        fields = {
            "version": head.version if head else 0,
            "manifest": head.manifest if head else None,
            "edited": len(edited),
            "edits": tuple(printable(each)[:LONGEST_TEXT] for each in edited[:MOST_EDITS]),
            "problems": tuple(printable(each)[:LONGEST_TEXT] for each in problems[:MOST_PROBLEMS]),
        }
        return self.model_copy(update=fields)


class _Note(Model):
    v: Annotated[int, Field(ge=1, le=1)]
    seq: Annotated[Tally, Field(ge=1)]
    run: Incarnation


class Posting(Model):
    """What a member says of itself. A visitor has no entry."""

    entry: RegisterEntry | None = None
    stays: bool = False
    """It goes on following or publishing, and serves others."""
    hosts: LinkHosts = ()
    multicast: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """The UDP port, if the publisher has fixed one."""
    wants: ManifestDigest | None = None
    recall: Signature | None = None
    activity: Activity = "idle"
    percent: Annotated[int, Field(ge=0, le=100)] = 0
    rate: Tally = 0
    """Bytes a second."""
    looking: bool = False
    """It has been asked to look for edits, and has yet to finish."""


class Card(_Note, Posting):
    type: Literal["card"]
    head: Head | None = None
    new: bool = False
    """The sender has just connected, and everybody answers."""
    look: bool = False


class Voucher(_Note):
    type: Literal["voucher"]
    signature: Signature


class Ask(_Note):
    type: Literal["ask"]


class Roll(_Note):
    type: Literal["roll"]
    entries: Annotated[
        tuple[RegisterEntry, ...], Field(max_length=MOST_ENTRIES, fail_fast=True)
    ] = ()
    present: Tally | None = None
    """In the last part of an answer, the number of members that are connected."""


class Farewell(_Note):
    type: Literal["farewell"]


Note: TypeAlias = Card | Voucher | Ask | Roll | Farewell
NOTE: TypeAdapter[Note] = TypeAdapter(Annotated[Note, Field(discriminator="type")])


def encode(note: Note) -> bytes:
    return note.model_dump_json(exclude_defaults=True).encode()


def decode(payload: bytes) -> Note:
    """Parse any bytes, or raise `MessageError`."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("oversized")
    try:
        return NOTE.validate_json(payload)
    except ValidationError:
        raise MessageError("malformed") from None
