"""What an observer has seen. It is immutable, so another thread can draw it at any time."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from mergecast.protocol.messages.models import Hello, Output, Pieces
from mergecast.protocol.planning.plan import Merge

NO_OUTPUT = Output(planned=0, frames=0, bytes=0)


class Stage(IntEnum):
    GATHERING = 0
    MERGING = 1
    ACCEPTING = 2
    SENDING = 3
    FINISHED = 4


@dataclass(frozen=True, slots=True)
class Participant:
    id: str
    hello: Hello
    """Its announcement when the round began."""
    received: float = 0
    """The share of the round's generations that it has got through."""
    output: Output = NO_OUTPUT
    has_finished: bool = False
    is_whole: bool | None = None
    """Whether it has finished with every piece, if that is known."""
    is_awaited: bool = False
    is_slow: bool = False
    is_served_over_mqtt: bool = False
    departure: str | None = None
    """Why it has gone, such as "left"."""
    is_dropped: bool = False
    """The round went on without it. It may have become whole by pulls since."""
    is_silent: bool = False
    """In a crowd, an equal member negotiates for it, so it is in no merge."""

    @property
    def is_lost(self) -> bool:
        return bool(self.departure) and not self.has_finished


@dataclass(frozen=True, slots=True)
class Figures:
    """In transmissions of one packet."""

    packets: int
    uncoded_broadcast: int
    unicast: int
    minimum: int | None = None


@dataclass(frozen=True, slots=True)
class Round:
    """One view: its members, their merges, and their exchange."""

    number: int
    members: tuple[Participant, ...]
    figures: Figures
    stage: Stage = Stage.MERGING
    merges: tuple[Merge, ...] = ()
    plans: int = 1
    """How many are negotiated side by side. The merges are those of the first."""
    is_replaced: bool = False
    """Another round began before this one had finished."""
    is_group: bool = False
    """Once it is agreed, it goes on when it loses a member that sends nothing."""

    @property
    def speakers(self) -> tuple[Participant, ...]:
        return tuple(each for each in self.members if not each.is_silent)

    @property
    def has_dropped_some(self) -> bool:
        """Then its figures count members that it did not serve to the end."""
        return any(each.is_dropped for each in self.members)

    @property
    def is_repair(self) -> bool:
        return self.members[0].hello.manifest is not None

    @property
    def pieces(self) -> Pieces | None:
        return next((each.hello.pieces for each in self.members if each.hello.pieces), None)

    @property
    def by_multicast(self) -> int:
        """How many members hear the rows that way. The broker carries them to the others."""
        return sum(bool(m.hello.multicast) and not m.is_served_over_mqtt for m in self.members)

    @property
    def is_idle(self) -> bool:
        """Nobody lacks anything that another has."""
        return len({each.hello.has for each in self.members}) == 1

    @property
    def sent(self) -> Output | None:
        """By all members together, unless some are of a release that does not say."""
        if not all(each.hello.pieces for each in self.members):
            return None
        outputs = [each.output for each in self.members]
        return Output.model_construct(
            planned=sum(each.planned for each in outputs),
            frames=sum(each.frames for each in outputs),
            bytes=sum(each.bytes for each in outputs),
            wire=sum(each.wire or 0 for each in outputs)
            if all(each.wire is not None or not each.frames for each in outputs)
            else None,
        )


@dataclass(frozen=True, slots=True)
class PullProgress:
    """A member that pulls pieces from the others, or has done so. No plan covers those."""

    id: str
    pieces: int
    held_at_first: int
    held: int
    bytes: int
    reason: str | None
    """A `Reason`'s value, or a word of a later release."""
    is_pulling: bool
    has_gone: bool = False
    """It went while it was pulling."""
    is_whole: bool = False


class Activity(Enum):
    CHECKING = auto()
    WAITING = auto()
    """It is ready, but the start is held."""
    RECEIVING = auto()
    WHOLE = auto()
    INCOMPLETE = auto()
    GONE = auto()
    """It went before it had finished."""
    UNHEARD = auto()
    """The observer lost the broker, and has had no news of it since."""


@dataclass(frozen=True, slots=True)
class Copy:
    """How far one member's folder has got, in pieces, whichever way they came."""

    id: str
    activity: Activity
    pieces: int
    held_at_first: int
    held: int
    is_keeper: bool = False
    rate: float | None = None
    """Bytes per second, of late."""
    seconds_left: float | None = None
    trouble: str | None = None

    @property
    def is_whole(self) -> bool:
        return self.activity is Activity.WHOLE

    @property
    def percent(self) -> int:
        return 100 * self.held // max(1, self.pieces)


@dataclass(frozen=True, slots=True)
class LogLine:
    seconds: float
    """Since the observer first reached the broker."""
    text: str


@dataclass(frozen=True)
class Story:
    is_connected: bool = False
    present: tuple[Participant, ...] = ()
    """Everybody who is announced now, in a round or not."""
    rounds: tuple[Round, ...] = ()
    log: tuple[LogLine, ...] = ()
    is_over: bool = False
    """Nobody is observing any more."""
    pullers: tuple[PullProgress, ...] = ()
    copies: tuple[Copy, ...] = ()
    """Of everybody who was seen with the manifest, also those that have left."""
    has_concluded: bool = False
    """Everybody has finished, and nobody has come since."""

    @property
    def is_a_share(self) -> bool:
        return any(each.is_keeper for each in self.copies)
