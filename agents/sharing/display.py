"""What a command shows of a share, besides the agent's events."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from mergecast.protocol import Manifest
    from mergecast.protocol.interface.outbox import Counters

State: TypeAlias = Literal["checking", "here", "whole", "gone"]


@dataclass(frozen=True)
class Standing:
    """Another member, and the share of the folder that it holds."""

    name: str
    state: State
    held: float
    part: float = field(default=1, compare=False)
    """How much of the folder it wants. `held` is a share of that."""
    cause: str | None = None
    """Why it has gone, if that is known."""


class Display:
    """By itself it shows nothing."""

    def on_counters(self, counters: "Counters") -> None:
        """They go on counting for as long as the member lives."""

    def on_manifest(self, manifest: "Manifest") -> None:
        pass

    def on_new_ticket(self, ticket: str) -> None:
        """The sharer's addresses have changed. The earlier tickets hold, but name the old ones."""

    def on_standing(self, standing: Standing) -> None:
        pass

    def on_trouble(self, name: str, cause: str) -> None:
        pass
