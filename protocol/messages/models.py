"""The control messages. They are immutable, and checked when they are made or parsed."""

import base64
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_serializer, model_validator

from mergecast.protocol import bitmaps
from mergecast.protocol.limits import (
    LAST_SEED,
    MAX_BLOCKS_REPORTED,
    MAX_CHANGED,
    MAX_GENERATION_BYTES,
    MAX_HOSTS,
    MAX_LINK_HOSTS,
    MAX_MEMBERS,
    MAX_NAME_LENGTH,
    MAX_PACKETS,
    MAX_SENDERS_REPORTED,
    MAX_SOURCES,
    MAX_WANTED,
)
from mergecast.protocol.names import checked_name
from mergecast.protocol.planning.preferences import HIGHEST_PRICE, UNIT_PRICE

VERSION = 1
RECEIPTS, MANIFEST_2, SPARSE = "receipts", "manifest-2", "sparse"
ZSTD, MANIFEST_DIFF, ANCHORS, SKIPS = "zstd", "manifest-diff", "anchors", "skips"
FEATURES = (RECEIPTS, MANIFEST_2, SPARSE, ZSTD, MANIFEST_DIFF, ANCHORS, SKIPS)
"""What this release announces beyond the plain protocol."""
DIRECT = "direct"
"""The feature that a member adds if it takes part in direct pulls."""
GROUPS = "groups"
"""The feature by which members come and go without holding each other up."""
TRAINS = "trains"
"""The feature of a member that lets visitors try out its multicast."""

_LARGEST_EXACT_NUMBER = 2**53 - 1  # in languages whose JSON numbers are doubles


def to_base64(bitmap: int) -> str:
    return base64.b64encode(bitmaps.to_bytes(bitmap)).decode()


def from_base64(text: str) -> int:
    return int.from_bytes(base64.b64decode(text, validate=True), "little")


def _checked_bitmap(text: str) -> str:
    if from_base64(text).bit_length() > MAX_PACKETS:
        raise ValueError("a number is too high")
    return text


Count = Annotated[int, Field(ge=0, le=MAX_PACKETS)]
Seat = Annotated[int, Field(ge=0, lt=MAX_MEMBERS)]
Tally = Annotated[int, Field(ge=0, le=_LARGEST_EXACT_NUMBER)]
Digest = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
Incarnation = Annotated[str, Field(pattern="^[0-9a-f]{24}$")]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(checked_name)]
Base64 = Annotated[
    str, Field(pattern="^[A-Za-z0-9+/]*={0,2}$", max_length=4 * (MAX_PACKETS // 24 + 1))
]
Bitmap = Annotated[Base64, AfterValidator(_checked_bitmap)]
Ipv4 = Annotated[str, Field(pattern=r"^[0-9]{1,3}(\.[0-9]{1,3}){3}$")]
Hosts = Annotated[tuple[Ipv4, ...], Field(max_length=MAX_HOSTS)]
LinkHosts = Annotated[
    tuple[Annotated[str, Field(pattern="^[0-9a-f:.]{2,45}$")], ...],
    Field(max_length=MAX_LINK_HOSTS),
]
MoveKind: TypeAlias = Literal["pair", "search"]
RejectReason: TypeAlias = Literal["duplicate-id", "wrong-move", "stalling", "other-manifest"]
Stage: TypeAlias = Literal["fetching", "hashing", "ready"]


class _Model(BaseModel):
    # Unknown fields are ignored, so that later releases can add some.
    model_config = ConfigDict(frozen=True, strict=True, extra="ignore")


def _require_envelope(schema: dict[str, Any]) -> None:
    schema["required"] = ["v", "type", "seq", *schema.get("required", [])]
    schema["properties"]["seq"] = {
        "type": "integer",
        "minimum": 1,
        "maximum": _LARGEST_EXACT_NUMBER,
    }


class _Message(_Model):
    """The envelope's fields have defaults only until a message is sent: the wire requires them."""

    model_config = ConfigDict(json_schema_extra=_require_envelope)

    v: Annotated[int, Field(ge=VERSION, le=VERSION)] = VERSION
    seq: Tally = 0


class Pieces(_Model):
    """How many pieces and packs the manifest has, and their full size. It is for observers."""

    count: Count
    size: Annotated[int, Field(ge=1, le=MAX_GENERATION_BYTES)]
    singles: Bitmap = ""
    """Those that the sender asks for of the packs that it skips."""


class Direct(_Model):
    """Where a member serves pieces, whether it pulls, and the bytes per second that it measured.

    `loss` is a percentage. `pulled` is in bytes, and is only shown to people.
    """

    hosts: LinkHosts = ()
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    via: Annotated[str, Field(max_length=32)] = "auto"
    pulling: bool = False
    lacks: Count = 0
    pull_rate: Tally | None = None
    multicast_rate: Tally | None = None
    loss: Annotated[int, Field(ge=0, le=100)] = 0
    unreached: Annotated[tuple[Name, ...], Field(max_length=MAX_SOURCES)] = ()
    reason: Annotated[str, Field(max_length=32)] | None = None
    pulled: Tally = 0
    compressed: Annotated[int, Field(ge=1, le=100)] = 100
    """The percentage of its size that a sample of the data has when it is compressed."""
    rejoins: bool = False
    """Its folder has been a copy before, and so may lack little."""

    @property
    def is_lossy(self) -> bool:
        return self.reason == "lossy"


class Role(_Model):
    """A member's part among the others."""

    keeps: bool = False
    """It holds everything, and stays for all who come."""
    stays: bool = False
    """It remains with only a part, and so is no keeper."""
    aside: bool = False
    """It is whole, and takes no seat."""
    stranded: bool = False
    """It has tried pulls, and they brought nothing."""
    exits: Count = 0
    """How many views have gone on without it."""
    broadcast: Digest | None = None
    """The view that this keeper holds closed."""
    awaits: Annotated[int, Field(ge=0, le=MAX_MEMBERS)] = 0
    """It holds the start until so many members are there."""
    disk: Annotated[str, Field(max_length=32)] | None = None
    changed: Annotated[tuple[Count, ...], Field(max_length=MAX_CHANGED)] = ()
    """Some of the files that have changed in its folder, from which the manifest was made."""

    @model_serializer
    def _without_defaults(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value}


NO_ROLE = Role()


class Hello(_Message):
    """An agent's announcement. The only retained message."""

    type: Literal["hello"] = "hello"
    has: Base64
    size: Count
    manifest: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None
    stage: Stage = "ready"
    hashed: Count = 0
    cost: Annotated[int, Field(ge=0, le=HIGHEST_PRICE * UNIT_PRICE)] = UNIT_PRICE
    fair: bool = False
    multicast: Annotated[str, Field(max_length=21)] | None = None
    hosts: Hosts = ()
    features: Annotated[tuple[Annotated[str, Field(max_length=32)], ...], Field(max_length=32)] = ()
    pieces: Pieces | None = None
    direct: Direct | None = None
    group: Role | None = None
    skips: Bitmap | None = None

    @classmethod
    def holding(cls, has: int, **fields: Any) -> Self:
        return cls(has=to_base64(has), size=has.bit_count(), **fields)

    @property
    def stance(self) -> tuple[object, ...]:
        """All that matters to a view. Two announcements with the same stance are as one."""
        role = self.role
        seat = role.keeps, role.aside, role.exits
        return self.bitmap, self.manifest, self.stage, self.cost, self.fair, *seat

    @property
    def role(self) -> Role:
        """`group`, which counts only with its feature."""
        return self.group if self.group and GROUPS in self.features else NO_ROLE

    @property
    def can_pull(self) -> bool:
        return bool(self.offer) and GROUPS in self.features and not self.role.stranded

    @property
    def offer(self) -> Direct | None:
        """`direct`, which counts only with its feature."""
        return self.direct if DIRECT in self.features else None

    @property
    def is_pulling(self) -> bool:
        """It is announced as hashing, so that agents without the feature wait for it."""
        return self.stage == "hashing" and bool(self.offer and self.offer.pulling)

    @cached_property
    def bitmap(self) -> int:
        return from_base64(self.has)

    @cached_property
    def skipped(self) -> int:
        """`skips`, which counts only with its feature."""
        return from_base64(self.skips) if self.skips and SKIPS in self.features else 0

    @model_validator(mode="after")
    def _size_matches_bitmap(self) -> Self:
        if self.bitmap.bit_count() != self.size or self.bitmap.bit_length() > MAX_PACKETS:
            raise ValueError("size and has-set disagree")
        return self


class Proposal(_Model):
    """A merge of the coalitions whose first seats are `parts`, with its members' rates."""

    parts: Annotated[tuple[Seat, ...], Field(min_length=2, max_length=MAX_MEMBERS)]
    sizes: Annotated[tuple[Count, ...], Field(min_length=2, max_length=MAX_MEMBERS)]
    xi: Annotated[int, Field(ge=-_LARGEST_EXACT_NUMBER, le=_LARGEST_EXACT_NUMBER)]
    rates: Annotated[tuple[Count, ...], Field(min_length=2, max_length=MAX_MEMBERS)]


class Move(_Model):
    """What a delegate says after `step` merges. A null proposal means "none"."""

    generation: Count
    step: Seat
    kind: MoveKind
    history: Digest
    proposal: Proposal | None

    @property
    def size(self) -> int:
        """An upper bound on its bytes on the wire."""
        proposal = self.proposal
        return 200 + 7 * (len(proposal.rates) + 2 * len(proposal.parts) if proposal else 0)


class Moves(_Message):
    """Moves in one view, sent together."""

    type: Literal["moves"] = "moves"
    view: Digest
    moves: tuple[Move, ...]


class Accept(_Message):
    """The sender has checked the plan's certificate, and that it can decode."""

    type: Literal["accept"] = "accept"
    view: Digest
    plan: Digest
    seeds: tuple[Annotated[int, Field(ge=0, le=LAST_SEED)], ...] = ()


class Receipt(_Model):
    """The highest `chunk` and `datagram` from one sender, and how many datagrams came in all.

    `at` is when that datagram arrived, in milliseconds on a clock of the receiver's own.
    """

    seat: Seat
    chunk: Tally = 0
    datagram: Tally = 0
    received: Tally = 0
    at: Tally = 0

    @model_serializer
    def _without_zeros(self) -> dict[str, int]:
        """Receipts are most of what a transfer says, and everybody hears them."""
        return {name: value for name, value in vars(self).items() if value or name == "seat"}


class Output(_Model):
    """The rows that the sender has to send in a view, and the rows and top-ups that it has sent.

    It is for observers, which do not listen to the data.
    """

    planned: Tally
    frames: Tally
    bytes: Tally
    wire: Tally | None = None
    """The bytes that those have taken on the network."""


class Progress(_Message):
    """How far the sender has got with the exchange of data, in generations."""

    type: Literal["progress"] = "progress"
    view: Digest
    generations: Count
    done: Count
    sent: Count
    work: Tally
    finished: bool
    whole: bool = False
    unheard: Annotated[tuple[Seat, ...], Field(max_length=MAX_MEMBERS)] = ()
    receipts: Annotated[tuple[Receipt, ...], Field(max_length=MAX_MEMBERS)] = ()
    output: Output | None = None
    dropped: Annotated[tuple[Seat, ...], Field(max_length=MAX_MEMBERS)] | None = None

    @property
    def has_sent_all(self) -> bool:
        return not self.output or self.output.frames >= self.output.planned

    def receipt_for(self, seat: int) -> Receipt | None:
        return next((each for each in self.receipts if each.seat == seat), None)


class Reception(_Model):
    """Of one sender's first `seq` datagrams, `received` came. `blocks` lack so many each."""

    seat: Seat
    seq: Tally
    received: Tally
    blocks: Annotated[
        tuple[tuple[Tally, Annotated[int, Field(ge=1, le=128)]], ...],
        Field(max_length=MAX_BLOCKS_REPORTED),
    ]


class Nack(_Message):
    """The sender has lost datagrams."""

    type: Literal["nack"] = "nack"
    view: Digest
    senders: Annotated[tuple[Reception, ...], Field(max_length=MAX_SENDERS_REPORTED)]


class Wish(_Model):
    """The packet in `column`, from the member in `seat`."""

    column: Annotated[int, Field(ge=0, lt=MAX_PACKETS)]
    seat: Seat


class Want(_Message):
    """The sender asks for top-ups."""

    type: Literal["want"] = "want"
    view: Digest
    generation: Count
    packets: Annotated[tuple[Wish, ...], Field(max_length=MAX_WANTED)]


class Fetch(_Message):
    """The sender asks the agent `id` for the part of the manifest that starts at `offset`."""

    type: Literal["fetch"] = "fetch"
    id: Name
    offset: Tally
    length: Annotated[int, Field(ge=1, le=_LARGEST_EXACT_NUMBER)] | None = None
    form: Annotated[int, Field(ge=0, le=2)] | None = None
    """With the feature `manifest-diff`: 1 for the index of its segments, 2 for those compressed."""
    held: Bitmap | None = None
    """The segments to leave out."""


class Commit(_Message):
    """The sender has seen every member finish in this view."""

    type: Literal["commit"] = "commit"
    view: Digest
    plan: Digest


class Bye(_Message):
    """The sender is leaving. Needed only with a key, as a withdrawal cannot be authenticated."""

    type: Literal["bye"] = "bye"


class Probe(_Message):
    """The sender is stalled, and asks some agents to repeat themselves."""

    type: Literal["probe"] = "probe"
    view: Digest | None
    ask: Annotated[tuple[Name, ...], Field(max_length=MAX_MEMBERS)]
    trains: Ipv4 | None = None
    """The sender's address, at which it would like to hear trains from those that it asks."""

    def trains_from(self, id_: str) -> str | None:
        return self.trains if id_ in self.ask else None


class Reject(_Message):
    """The sender will not work with the agent that it names."""

    type: Literal["reject"] = "reject"
    id: Name
    incarnation: Incarnation
    reason: RejectReason
    detail: Annotated[str, Field(max_length=300)]


ViewMessage: TypeAlias = Moves | Accept | Progress | Want | Nack | Commit
Message: TypeAlias = Hello | Bye | Probe | Reject | Fetch | ViewMessage
