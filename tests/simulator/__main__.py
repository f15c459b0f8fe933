"""`python -m simulator [SEED | FIRST-LAST]`. A single seed prints all that happens."""

import sys
from concurrent.futures import ProcessPoolExecutor

from simulator.seeds import simulate


def failure_of(seed):
    try:
        simulate(seed)
    except AssertionError as error:
        return str(error)
    return None


def main(seeds="0-9999"):
    first, _, last = seeds.partition("-")
    if not last:
        simulate(int(first), verbose=True)
        return 0
    numbers, failures = range(int(first), int(last) + 1), 0
    with ProcessPoolExecutor() as pool:
        for failure in filter(None, pool.map(failure_of, numbers, chunksize=25)):
            failures += 1
            print(failure, flush=True)
    print(f"{len(numbers) - failures} passed, {failures} failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
