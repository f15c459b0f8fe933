"""The state of iterative merging. The solver and each agent keep one, and change it alike."""

from bisect import bisect_left, insort
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from mergecast.protocol import bitmaps
from mergecast.protocol.planning import rates
from mergecast.protocol.planning.coalition import Coalition, partition_bound
from mergecast.protocol.planning.plan import Merge, Plan
from mergecast.protocol.planning.preferences import Preferences


class Step(NamedTuple):
    coalition: Coalition
    alpha: int
    proposer: int | None

    def named(self, clients: Sequence[str]) -> Merge:
        members = itemgetter(*self.coalition.members)(clients)
        return Merge(
            members,
            self.alpha,
            dict(zip(members, self.coalition.rates, strict=True)),
            None if self.proposer is None else clients[self.proposer],
        )


class Partition:
    """The current coalitions, the estimate α, and the certificate that α is a lower bound."""

    def __init__(self, has_sets: Sequence[int], preferences: Preferences | None = None) -> None:
        self.has_sets = has_sets
        self._preferences = preferences or None
        self.packet_count = bitmaps.union(has_sets).bit_count()
        self.coalitions = {
            seat: Coalition((seat,), (0,), has, has.bit_count())
            for seat, has in enumerate(has_sets)
        }
        """By first member, ascending."""
        self.by_size = sorted((-part.size, seat) for seat, part in self.coalitions.items())
        """Each coalition's negated size and first member, largest first."""
        self.steps: list[Step] = []
        self._size_sum = sum(part.size for part in self.coalitions.values())
        self.alpha = -1
        self.certificate: list[tuple[int, ...]] = []
        self._raise_to_own_bound()
        self._raise_to_split_bounds()

    @property
    def slack(self) -> int:
        """L − α. A pair is worth merging when it overlaps in more packets than this."""
        return self.packet_count - self.alpha

    @property
    def is_whole(self) -> bool:
        return len(self.coalitions) == 1

    @property
    def rates(self) -> tuple[int, ...]:
        """Every client's rate, once the partition is whole."""
        return self.coalitions[0].rates

    def holds(self, coalition: Coalition) -> bool:
        return self.coalitions.get(coalition.first) is coalition

    def preview(self, parts: Sequence[Coalition]) -> Coalition | None:
        """What merging `parts` would give, or None if a smaller set has to merge first."""
        coalition = rates.merged(parts, self.has_sets)
        if coalition and self._preferences and len(parts) == len(self.coalitions):
            preferred = self._preferences.rates(
                self.has_sets, coalition.slack, sum(coalition.rates)
            )
            return Coalition(coalition.members, preferred, coalition.has, coalition.size)
        return coalition

    def merge(
        self, parts: Sequence[Coalition], coalition: Coalition, proposer: int | None = None
    ) -> None:
        """Replace `parts` by the `coalition` that `preview` made of them, and raise α."""
        for part in parts:
            del self.by_size[bisect_left(self.by_size, (-part.size, part.first))]
            self._size_sum -= part.size
        for part in parts[1:]:
            del self.coalitions[part.first]
        self.coalitions[coalition.first] = coalition
        insort(self.by_size, (-coalition.size, coalition.first))
        self._size_sum += coalition.size
        self.steps.append(Step(coalition, self.alpha, proposer))
        self._raise_to_own_bound()

    def plan(self, clients: Sequence[str]) -> Plan:
        return Plan(
            self.alpha,
            dict(zip(clients, self.rates, strict=True)),
            tuple(tuple(clients[seat] for seat in part) for part in self.certificate),
            tuple(step.named(clients) for step in self.steps),
        )

    def _raise_to_own_bound(self) -> None:
        bound = partition_bound(self.packet_count, len(self.coalitions), self._size_sum)
        if bound > self.alpha:
            self.alpha = bound
            self.certificate = [part.members for part in self.coalitions.values()]

    def _raise_to_split_bounds(self) -> None:
        """Try each partition into one client and the rest."""
        count = len(self.has_sets)
        if count <= 2:
            return
        rests = bitmaps.unions_of_others(self.has_sets)
        size_sums = [single.size + rests[at].bit_count() for at, single in self.coalitions.items()]
        loner = size_sums.index(min(size_sums))
        bound = partition_bound(self.packet_count, 2, size_sums[loner])
        if bound > self.alpha:
            self.alpha = bound
            self.certificate = sorted([(loner,), (*range(loner), *range(loner + 1, count))])
