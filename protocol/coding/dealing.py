"""Dealing packets into hands so that each member lacks about as many of each.

Dealing in turn would make each hand pay for its unluckiest member. Packets are positions in
`lacks`, where `lacks[j, p]` says that seat j lacks packet p.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Lacks: TypeAlias = NDArray[np.bool_]

LACK_PER_GENERATION = 64
"""A generation costs lacked × size to code, so a member that lacks much makes them smaller."""


def hands_needed(lacks: Lacks, capacity: int, most_lacked: int) -> int:
    count = math.ceil(lacks.shape[1] / capacity)
    return max(count, math.ceil(int(lacks.sum(axis=1).max()) / most_lacked)) if count > 1 else count


def deal_singly(lacks: Lacks, count: int, capacity: int) -> list[list[int]]:
    order = np.argsort(-lacks.sum(axis=0), kind="stable").tolist()
    return _add_greedily(lacks, order, [[] for _ in range(count)], capacity)


def deal_by_class(lacks: Lacks, count: int, capacity: int) -> list[list[int]]:
    """Quicker, and no pattern in the numbering can upset it."""
    hands: list[list[int]] = [[] for _ in range(count)]
    rest: list[int] = []
    for packets in classes_of(lacks):
        each = len(packets) // count
        for number, hand in enumerate(hands if each else ()):
            hand += packets[number * each : (number + 1) * each]
        rest += packets[count * each :]
    return [hand for hand in _add_greedily(lacks, rest, hands, capacity) if hand]


def classes_of(lacks: Lacks) -> list[list[int]]:
    """Packets with the same lackers. Most lackers come first, then the lowest first packet."""
    packed = np.ascontiguousarray(np.packbits(lacks, axis=0).T)
    by_lackers: dict[bytes, list[int]] = {}
    for packet, key in enumerate(packed.view(f"V{packed.shape[1]}").ravel().tolist()):
        by_lackers.setdefault(key, []).append(packet)
    counts = lacks.sum(axis=0).tolist()
    return sorted(by_lackers.values(), key=lambda packets: -counts[packets[0]])


def _add_greedily(
    lacks: Lacks, packets: Iterable[int], hands: list[list[int]], capacity: int
) -> list[list[int]]:
    """The hands start out alike. Each packet goes where its lackers lack least so far."""
    lacked = np.zeros((len(lacks), len(hands)), np.int64)
    full = np.zeros(len(hands), np.int64)
    for packet in packets:
        lackers = lacks[:, packet].nonzero()[0]
        so_far = lacked[lackers]
        chosen = int((full + (so_far.max(axis=0) << 32) + so_far.sum(axis=0)).argmin())
        lacked[lackers, chosen] += 1
        hands[chosen].append(packet)
        if len(hands[chosen]) == capacity:
            full[chosen] = 1 << 60
    return [sorted(hand) for hand in hands]
