"""What an agent tells its user as it goes."""

from dataclasses import dataclass, field
from typing import TypeAlias

from mergecast.protocol.planning.partition import Step
from mergecast.protocol.planning.plan import Merge


@dataclass(frozen=True, slots=True)
class Joined:
    """An agent announced itself with `size` packets, and now `present` agents are there."""

    id: str
    size: int
    present: int
    expected: int | None


@dataclass(frozen=True, slots=True)
class Hashed:
    """This agent has checked so many of its folder's pieces."""

    done: int
    total: int
    bytes_done: int = field(default=0, compare=False)
    bytes_total: int = field(default=0, compare=False)


@dataclass(frozen=True, slots=True)
class Recovered:
    """This agent has received and written so many of the pieces that it lacked."""

    done: int
    total: int
    bytes_done: int = field(default=0, compare=False)
    bytes_total: int = field(default=0, compare=False)


@dataclass(frozen=True, slots=True)
class Progressed:
    """Another member has got through so many of the generations of the current view."""

    id: str
    done: int
    total: int
    whole: bool
    """It has finished, and holds every piece."""


@dataclass(frozen=True, slots=True)
class Pulled:
    """Another member is pulling, and holds so many of the pieces."""

    id: str
    held: int
    total: int


@dataclass(frozen=True, slots=True)
class Left:
    id: str
    reason: str


@dataclass(frozen=True, slots=True)
class Whole:
    """An observer has seen a member step aside with every piece on its disk."""

    id: str


@dataclass(frozen=True, slots=True)
class Troubled:
    """Another member is far behind the rest. Only one that serves a share tells of that."""

    id: str
    cause: str


@dataclass(frozen=True, slots=True)
class ViewStarted:
    """Negotiation starts afresh between these members."""

    view: str
    members: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Merged:
    generation: int
    generations: int
    _step: Step
    _ids: tuple[str, ...]

    @property
    def merge(self) -> Merge:
        """Made on demand: every agent sees every merge, and most have nobody to tell."""
        return self._step.named(self._ids)


@dataclass(frozen=True, slots=True)
class Agreed:
    """Every member has accepted the plan."""

    view: str
    sum_rate: int


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that a person would want to know: a wait, a lost connection, a rejected peer."""

    text: str


@dataclass(frozen=True, slots=True)
class StillHashing(Notice):
    """Another member is there, and has yet to check what it holds."""


@dataclass(frozen=True, slots=True)
class Waiting(Notice):
    """Nothing has moved for a while, as this agent needs to hear from some members."""


Event: TypeAlias = (
    Hashed
    | Recovered
    | Progressed
    | Pulled
    | Joined
    | Left
    | Whole
    | Troubled
    | ViewStarted
    | Merged
    | Agreed
    | Notice
)
