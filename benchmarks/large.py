"""Families of has-sets, drawn with NumPy so that large ones are quick to make.

Each takes a generator and the numbers of clients and packets, and gives a row for each client.
"""

from functools import partial

import numpy as np

from mergecast.protocol import Instance, bitmaps


def _by_chance(rng, clients, packets, chance):
    return rng.random((clients, packets), np.float32) < chance


def _clustered(rng, clients, packets):
    camps = rng.random((4, packets)) < 0.55
    return _by_chance(rng, clients, packets, np.where(camps[np.arange(clients) % 4], 0.85, 0.02))


def _few_holder(rng, clients, packets, holders):
    held = np.zeros((clients, packets), bool)
    for _ in range(min(holders, clients)):
        waiting = np.arange(packets)
        while len(waiting):  # a packet draws again if it drew one of its holders
            drawn = rng.integers(clients, size=len(waiting))
            repeats = held[drawn, waiting]
            held[drawn, waiting] = True
            waiting = waiting[repeats]
    return held


def _equal_sized(rng, clients, packets, one_in):
    return rng.permuted(np.tile(np.arange(packets) % one_in == 0, (clients, 1)), axis=1)


def _regular(rng, clients, packets, holders):
    """Packets are dealt out evenly, `holders` times over."""
    held = np.zeros((clients, packets), bool)
    for _ in range(holders):
        held[rng.permutation(packets) % clients, range(packets)] = True
    return held


def _windows(rng, clients, packets, one_in):
    starts = rng.permutation(clients)[:, None] * packets // clients
    return (np.arange(packets) - starts) % packets < packets // one_in


def _ring(rng, clients, packets):
    order, links = rng.permutation(clients), np.arange(packets) % clients
    held = np.zeros((clients, packets), bool)
    held[order[links], range(packets)] = held[np.roll(order, 1)[links], range(packets)] = True
    return held


def _small_rings(rng, clients, packets):
    """Rings of four, with a fifth of the packets linking any two clients."""
    order, links = rng.permutation(clients), np.arange(packets) % clients
    ends = (links // 4 * 4 + (links + 1) % 4) % clients
    ends[packets - packets // 5 :] = rng.integers(clients, size=packets // 5)
    held = np.zeros((clients, packets), bool)
    held[order[links], range(packets)] = held[order[ends], range(packets)] = True
    return held


FAMILIES = {
    "uniform": partial(_by_chance, chance=0.5),
    "clustered": _clustered,
    "sparse": partial(_by_chance, chance=0.1),
    "few-holder": partial(_few_holder, holders=3),
    "equal-sized": partial(_equal_sized, one_in=2),
    "regular": partial(_regular, holders=3),
    "windows": partial(_windows, one_in=4),
    "ring": _ring,
    "small-rings": _small_rings,
}


def instance(family, clients, packets, seed=0):
    rng = np.random.default_rng(seed)
    held = FAMILIES[family](rng, clients, packets)
    orphans = np.flatnonzero(~held.any(axis=0))
    held[rng.integers(clients, size=len(orphans)), orphans] = True
    ids = tuple(str(number) for number in range(1, clients + 1))
    return Instance(ids, tuple(map(bitmaps.from_mask, held)))
