"""Divide and conquer, the paper's Algorithm 4: the optimum when packets may be split."""

from collections.abc import Sequence
from fractions import Fraction

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import InputError
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution
from mergecast.protocol.planning.methods.submodular import saturate

WORK_LIMIT = 100_000_000
"""Clients² × packets. Splitting makes a bitmap up to one copy longer for each client."""


def solve(instance: Instance) -> Solution:
    clients, has_sets = instance.clients, instance.has_sets
    if len(clients) ** 2 * instance.packet_count > WORK_LIMIT:
        raise InputError(f"the method dv is limited to clients² × packets ≤ {WORK_LIMIT:,}")
    rates = dict.fromkeys(clients, Fraction(0))
    certificate: list[list[int]] = []
    pending: list[tuple[list[int], Fraction | None]] = [(list(range(len(clients))), None)]
    while pending:
        group, share = pending.pop()
        if len(group) == 1:
            rates[clients[group[0]]] = share or Fraction(0)
            continue
        own = [has_sets[client] for client in group]
        alpha, partition = _strongest_partition(own)
        certificate = certificate or partition
        shares = [alpha - _size(own, range(len(own))) + _size(own, part) for part in partition]
        if share is not None:  # any part may take the excess; the least loaded does
            shares[shares.index(min(shares))] += share - alpha
        pending += [
            ([group[j] for j in part], s) for part, s in zip(partition, shares, strict=True)
        ]
    named = tuple(tuple(clients[j] for j in part) for part in certificate or [[0]])
    return Solution("dv", rates, named)


def _strongest_partition(has_sets: Sequence[int]) -> tuple[Fraction, list[list[int]]]:
    """The paper's MAC: the highest unrounded bound, and the finest partition that has it.

    Newton's method on α. At α = p / q, every packet is split in q, which makes the flows whole.
    """
    everyone = range(len(has_sets))
    packets, width = _size(has_sets, everyone), bitmaps.union(has_sets).bit_length()
    alpha = Fraction(packets - min(map(int.bit_count, has_sets)))
    while True:
        copies = sum(1 << width * n for n in range(alpha.denominator))
        slack = (packets - alpha) * alpha.denominator
        rates, partition = saturate([has * copies for has in has_sets], int(slack))
        if sum(rates) == alpha.numerator:
            return alpha, partition
        alpha = Fraction(sum(packets - _size(has_sets, p) for p in partition), len(partition) - 1)


def _size(has_sets: Sequence[int], part: Sequence[int]) -> int:
    return bitmaps.union(has_sets[client] for client in part).bit_count()
