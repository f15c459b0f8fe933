"""Which pieces to ask one holder for."""

from collections.abc import Iterable
from random import Random

from mergecast.protocol import bitmaps


class Picker:
    """The rarest come first, so that what only one holder has soon has more holders.

    A whole copy is asked for this member's own stripe first. The others do the same with theirs,
    so the copy sends each piece about once, and the members pass the stripes on to each other.
    """

    def __init__(self, seed: str) -> None:
        self._random = Random(seed)
        self.stripe = 0
        self._tiers = [-1]

    def take_stripe(self, rank: int | None, members: int, pieces: int) -> None:
        self.stripe = 0
        if rank is not None:
            self.stripe = (1 << pieces * (rank + 1) // members) - (1 << pieces * rank // members)

    def count_holders(self, has_sets: Iterable[int]) -> None:
        once = twice = thrice = 0
        for has in has_sets:
            once, twice, thrice = once | has, twice | once & has, thrice | twice & has
        self._tiers = [~twice, ~thrice, -1]

    def pick(self, offered: int, count: int, *, from_whole_copy: bool) -> list[int]:
        """Up to `count` of the `offered`. They lie close together, which suits a disk."""
        picked: list[int] = []
        for tier in self._tiers:
            for part in (self.stripe, -1) if from_whole_copy else (-1,):
                while len(picked) < count and (candidates := offered & tier & part):
                    if part == -1:  # Members that took the same ones could give each other nothing.
                        skipped = self._random.randrange(candidates.bit_count())
                        candidates = bitmaps.highest(candidates, candidates.bit_count() - skipped)
                    lowest = _lowest(candidates, count - len(picked))
                    picked += lowest
                    offered &= ~sum(1 << each for each in lowest)
        return picked


def _lowest(bitmap: int, count: int) -> list[int]:
    numbers: list[int] = []
    while bitmap and len(numbers) < count:
        rest = bitmap & bitmap - 1
        numbers.append((bitmap ^ rest).bit_length() - 1)
        bitmap = rest
    return numbers
