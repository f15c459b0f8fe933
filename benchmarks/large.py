"""The families of support.instances, drawn with NumPy so that large ones are quick to make."""

import numpy as np

from mergecast.protocol import Instance, bitmaps


def _chances(family, rng, clients, packets):
    if family == "clustered":
        camps = rng.random((4, packets)) < 0.55
        return np.where(camps[np.arange(clients) % 4], 0.85, 0.02)
    return {"uniform": 0.5, "sparse": 0.1}[family]


def instance(family, clients, packets, seed=0):
    rng = np.random.default_rng(seed)
    if family == "ring":
        order = rng.permutation(clients)
        held = np.zeros((clients, clients), bool)
        held[order, range(clients)] = held[np.roll(order, 1), range(clients)] = True
    elif family == "equal-sized":
        held = rng.permuted(np.tile(np.arange(packets) % 2 == 0, (clients, 1)), axis=1)
    elif family == "few-holder":
        held = np.zeros((clients, packets), bool)
        for packet in range(packets):
            held[rng.choice(clients, min(3, clients), replace=False), packet] = True
    else:
        held = rng.random((clients, packets), np.float32) < _chances(family, rng, clients, packets)
        orphans = np.flatnonzero(~held.any(axis=0))
        held[rng.integers(clients, size=len(orphans)), orphans] = True
    ids = tuple(str(number) for number in range(1, clients + 1))
    return Instance(ids, tuple(map(bitmaps.from_mask, held)))


FAMILIES = ["uniform", "clustered", "sparse", "few-holder"]
