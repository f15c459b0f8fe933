"""Sparse rows without moving data: pieces sent over α*, and an agent's processor time for them."""

import argparse
import json
import time
from functools import cache, partial

import numpy as np

from benchmarks import large, table
from mergecast.protocol import Manifest, bitmaps
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.planning.preferences import UNIT_PRICE, Preferences
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.schemes.sparse import Sparse

TARGET = 1.02
PIECE = 65536


def _as_for_planner(family, agents, pieces):
    return large.instance(family, agents, pieces).has_sets


def _has_sets(held):
    return [bitmaps.from_mask(row) for row in held]


def _ranks(rng, agents, pieces):
    """For each piece, the agents in a random order."""
    return rng.permuted(np.tile(np.arange(agents, dtype=np.int16), (pieces, 1)), axis=1).T


def _with_holders(count, agents, pieces):
    return _has_sets(_ranks(np.random.default_rng(0), agents, pieces) < count)


def _bundled(agents, pieces):
    rng = np.random.default_rng(0)
    held = _ranks(rng, agents, pieces) < rng.integers(1, 4, pieces)
    return _has_sets(np.repeat(held, rng.integers(1, 5, pieces), axis=1)[:, :pieces])


def _ring(agents, pieces):
    """Neighbours share an equal part of the pieces."""
    return _has_sets((np.arange(agents)[:, None] - np.arange(pieces)) % agents < 2)


def _damaged(agents, pieces):
    """As in the race, each lacks a fifth. A piece that all would lack stays with the first."""
    held = np.random.default_rng(0).random((agents, pieces)) >= 0.2
    held[0] |= ~held.any(axis=0)
    return _has_sets(held)


FAMILIES = {
    "damaged": _damaged,
    **{f: partial(_as_for_planner, f) for f in ("uniform", "clustered", "sparse", "equal-sized")},
    "few-holder": partial(_with_holders, 3),
    "two-holder": partial(_with_holders, 2),
    "one-holder": partial(_with_holders, 1),
    "bundled": _bundled,
    "ring": _ring,
}


@cache
def _layout_of(pieces):
    file = {"path": "data", "size": pieces * PIECE, "executable": False}
    document = {"version": 1, "piece_size": PIECE, "folders": []}
    document["files"] = [{**file, "sha256": [Manifest.hash_of(b"")] * pieces}]
    return Layout(Manifest.from_bytes(json.dumps(document).encode()))


def measure(family, agents, pieces):
    """Pieces sent, α*, and the seconds to plan, to place, and to check one agent's seeds.

    The plan is made here in one go. In a swarm, the members share that work.
    """
    has_sets, layout = FAMILIES[family](agents, pieces), _layout_of(pieces)
    preferences = Preferences((UNIT_PRICE,) * agents, fair=False)
    neediest = min(range(agents), key=lambda seat: has_sets[seat].bit_count())
    times = [time.process_time()]
    scheme = Sparse(layout, has_sets, preferences)
    rates = [merge_all(problem, preferences).rates for problem in scheme.problems]
    times.append(time.process_time())
    codes = [code for code in scheme.codes("view", rates) if code is not None]
    times.append(time.process_time())
    for code in codes:
        code.first_good_seed(neediest, 0)
    times.append(time.process_time())
    return sum(sum(code.rates) for code in codes), sum(map(sum, rates)), np.diff(times)


def by_swarm_size(families, sizes, pieces):
    print(f"\n{pieces:,} pieces. Sent over α* (target {TARGET}), and the time to plan and place.")
    table.head("Has-sets", *(f"{agents} agents" for agents in sizes))
    for family in families:
        cells = []
        for agents in sizes:
            sent, minimum, (plan, place, _) = measure(family, agents, pieces)
            ratio = f"{sent / minimum:.3f}"
            ratio = ratio if sent <= TARGET * minimum else f"**{ratio}**"
            cells.append(f"{ratio}, {plan + place:.2f} s")
        table.row(family, *cells)


def at_the_limit(families, agents):
    print(f"\n{MAX_PACKETS:,} pieces and {agents} agents.")
    table.head("Has-sets", "Sent over α*", "Plan", "Place", "Check seeds")
    for family in families:
        sent, minimum, times = measure(family, agents, MAX_PACKETS)
        ratio = table.against(sent / minimum, TARGET, ".3f")
        table.row(family, ratio, *(f"{seconds:.1f} s" for seconds in times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=["sizes", "limit"], help="one of the two tables")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    add("--agents", nargs="+", type=int, default=[8, 4, 16, 48], help="the first is for the limit")
    add("--pieces", type=int, default=4096, help="in the table of swarm sizes")
    options = parser.parse_args()
    if options.only != "limit":
        by_swarm_size(options.families, sorted(options.agents), options.pieces)
    if options.only != "sizes":
        at_the_limit(options.families, options.agents[0])


if __name__ == "__main__":
    main()
