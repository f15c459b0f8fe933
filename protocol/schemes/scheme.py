"""What a negotiation needs to know of a way of coding."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from mergecast.protocol.coding.generations import Code


class Scheme(Protocol):
    @property
    def problems(self) -> Sequence[Sequence[int]]:
        """The has-sets of each plan that has to be negotiated."""

    def codes(self, view: str, rates: Sequence[tuple[int, ...]]) -> Iterator[Code | None]:
        """The generations to send, in order, given each plan's rates.

        None is a pause in long work, in which the agent can answer probes.
        """


class PlanOnly:
    def __init__(self, has_sets: Sequence[int]) -> None:
        self.problems = [has_sets]

    def codes(self, view: str, rates: Sequence[tuple[int, ...]]) -> Iterator[Code | None]:
        return iter(())
