"""`python -m simulator [SEED | FIRST-LAST]`. A single seed prints all that happens."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from simulator import paths
from simulator.seeds import BULLETIN_SEEDS, simulate, simulate_bulletin

LONG_RUN = 10_000
"""A run of so many seeds has to reach every path."""


def outcome_of(seed):
    """The paths that it reached, and its failure if any."""
    try:
        if seed in BULLETIN_SEEDS:
            simulate_bulletin(seed)
        return simulate(seed).reached, None
    except AssertionError as error:
        return (), str(error)


def report(outcomes):
    """Return the exit code."""
    seeds, failures, seeds_by_path = 0, 0, Counter()
    for reached, failure in outcomes:
        seeds += 1
        seeds_by_path.update(reached)
        if failure:
            failures += 1
            print(failure, flush=True)
    print(paths.table(seeds_by_path))
    unreached = paths.unreached(seeds_by_path)
    for path in unreached:
        print(f"never reached: {path}")
    print(f"{seeds - failures} passed, {failures} failed")
    return int(failures > 0 or (seeds >= LONG_RUN and bool(unreached)))


def main(seeds=f"0-{LONG_RUN - 1}"):
    first, _, last = seeds.partition("-")
    if not last:
        if int(first) in BULLETIN_SEEDS:
            simulate_bulletin(int(first))
        simulate(int(first), verbose=True)
        return 0
    with ProcessPoolExecutor() as pool:
        return report(pool.map(outcome_of, range(int(first), int(last) + 1), chunksize=25))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
