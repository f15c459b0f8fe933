"""Known answers, and families of has-sets. Uniform ones alone hide faults."""

import json
import random
from pathlib import Path

from hypothesis import strategies as st

CASES = json.loads((Path(__file__).parents[1] / "data" / "cases.json").read_text())
CASE = {case["name"]: case for case in CASES}


def _by_chance(rng, clients, packets, chance):
    has = [[p for p in range(packets) if rng.random() < chance(c, p)] for c in range(clients)]
    for orphan in sorted(set(range(packets)).difference(*has)):
        has[rng.randrange(clients)].append(orphan)
    return has


def uniform(rng, clients, packets):
    return _by_chance(rng, clients, packets, lambda c, p: 0.5)


def sparse(rng, clients, packets):
    return _by_chance(rng, clients, packets, lambda c, p: 0.1)


def uneven(rng, clients, packets):
    shares = [rng.uniform(0.05, 0.95) for _ in range(clients)]
    return _by_chance(rng, clients, packets, lambda c, p: shares[c])


def clustered(rng, clients, packets):
    camps = [[rng.random() < 0.55 for _ in range(packets)] for _ in range(rng.randint(2, 4))]
    noise = rng.choice([0, 0.02])
    return _by_chance(
        rng, clients, packets, lambda c, p: 0.85 if camps[c % len(camps)][p] else noise
    )


def few_holder(rng, clients, packets):
    has = [[] for _ in range(clients)]
    for packet in range(packets):
        for client in rng.sample(range(clients), min(clients, 3)):
            has[client].append(packet)
    return has


def bundled(rng, clients, packets):
    """Runs of packets with the same few holders: the kind that breaks the paper's UpdateRates."""
    has, packet = [[] for _ in range(clients)], 0
    while packet < packets:
        run = range(packet, min(packets, packet + rng.randint(1, 4)))
        for client in rng.sample(range(clients), min(clients, rng.randint(1, 3))):
            has[client] += run
        packet = run.stop
    return has


def ring(rng, clients, packets=None):
    return [[client, (client + 1) % clients] for client in range(clients)]


def equal_sized(rng, clients, packets):
    size = packets // rng.choice([2, 4])
    return [rng.sample(range(packets), size) for _ in range(clients)]


def windows(rng, clients, packets):
    """Equally long stretches of a circle of packets."""
    size = packets // rng.choice([2, 4])
    starts = rng.sample(range(clients), clients)
    return [[(at * packets // clients + p) % packets for p in range(size)] for at in starts]


def regular(rng, clients, packets):
    """The packets are dealt out evenly, twice over."""
    deals = [rng.sample(range(packets), packets) for _ in range(2)]
    return [[p for deal in deals for p in deal[client::clients]] for client in range(clients)]


FAMILIES = [uniform, sparse, uneven, clustered, few_holder, bundled]
# Where all hold about as much, few pairs merge, and the search for larger sets does the work.
EVEN_FAMILIES = [equal_sized, windows, regular]


def holdings(family, seed, clients, packets):
    has_sets = family(random.Random(seed), clients, packets)
    return {str(number): has for number, has in enumerate(has_sets, 1)}


def drawn(families=FAMILIES, *, clients=7, packets=30):
    return st.builds(
        holdings,
        st.sampled_from(families),
        st.integers(0, 2**32),
        st.integers(1, clients),
        st.integers(0, packets),
    )
