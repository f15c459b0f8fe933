"""What the state machine asks of whatever drives it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

from mergecast.protocol.errors import MergecastError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.interface.events import Event
from mergecast.protocol.interface.links import LinkAction
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.plan import Plan


@dataclass(frozen=True, slots=True)
class Publish:
    """Publish at QoS 1 and in order, but `bulk` may be overtaken, and dropped at a new view."""

    topic: str
    payload: bytes
    retain: bool = False
    bulk: bool = False
    paced: bool = False
    """Receipts already hold it to what the way carries."""


@dataclass(frozen=True, slots=True)
class Multicast:
    """Send each as one UDP datagram to the group."""

    payloads: list[bytes]


@dataclass(frozen=True, slots=True)
class Subscribe:
    """Hear this filter too from now on, in place of the one that was asked for last."""

    filter: str


@dataclass(frozen=True, slots=True)
class Reconnect:
    """The connection looks open but carries nothing: replace it."""


@dataclass(frozen=True, slots=True)
class Job:
    """Call `run` off the event loop, and hand its result to `Session.job_done`."""

    layout: Layout
    run: Callable[[Store], Any]


@dataclass(frozen=True, slots=True)
class Concluded:
    """Every member of the view has finished. There is one plan for each generation."""

    view: str
    instance: Instance
    plans: tuple[Plan, ...]

    @classmethod
    def outside_views(cls, id_: str) -> Self:
        """Of a member whose result rests on no view."""
        return cls("", Instance((id_,), (0,)), ())


@dataclass(frozen=True, slots=True)
class Failed:
    error: MergecastError


Action: TypeAlias = (
    Publish | Multicast | LinkAction | Subscribe | Reconnect | Job | Concluded | Failed | Event
)
