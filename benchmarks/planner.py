"""The planner against the other methods and HiGHS, and at scale. Writes docs/experiment.svg."""

import statistics
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.chart import chart
from benchmarks.large import FAMILIES, instance
from mergecast.protocol import InputError, bitmaps, solve, solve_by, verify
from support.integer_program import FlowProgram

HIGHS_LIMIT = 20


def timed(function, *arguments, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return min(times), result


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def experiment():
    sizes, runs = [5, 10, 20, 30, 45, 60, 90, 120], 5
    evaluations, micros = [], []
    for clients in sizes:
        problems = [instance("uniform", clients, 50, seed) for seed in range(runs)]
        evaluations.append(statistics.mean(solve_by("paper", p).evaluations for p in problems))
        micros.append(statistics.mean(1e6 * timed(solve, p, repeats=3)[0] for p in problems))
    slopes = [np.polyfit(np.log(sizes), np.log(values), 1)[0] for values in (evaluations, micros)]
    series = {
        "the paper's evaluations, K^3.15": [(k, k**3.15) for k in sizes],
        f"our `paper` evaluations, K^{slopes[0]:.2f}": list(zip(sizes, evaluations, strict=True)),
        f"`im` microseconds, K^{slopes[1]:.2f}": list(zip(sizes, micros, strict=True)),
    }
    picture = chart(series, [5, 10, 20, 40, 80, 120], "K, the number of clients (L = 50)")
    (Path(__file__).parents[1] / "docs" / "experiment.svg").write_text(picture)
    print(*series, f"{evaluations[-1]:,.0f} evaluations at K = 120", sep="; ")


def against(method, problems):
    """The median of the other method's time over that of `im`."""
    ratios = []
    for problem in problems:
        try:
            theirs, _ = timed(solve_by, method, problem, repeats=1 if method == "paper" else 3)
        except InputError:
            return "refuses"
        ratios.append(theirs / timed(solve, problem, repeats=5)[0])
    return f"{statistics.median(ratios):.3g}"


def against_highs(problem):
    program = FlowProgram(dict(enumerate(map(bitmaps.to_numbers, problem.has_sets))))
    theirs, minimum = timed(program.minimise, [1] * len(problem.clients), (), HIGHS_LIMIT)
    ours, plan = timed(solve, problem, repeats=5)
    assert minimum in (None, plan.sum_rate)
    return f"{'over ' * (minimum is None)}{theirs / ours:.0f}"


def ratios():
    table("Has-sets", "`im`, K = 120", "`paper`", "HiGHS, K = 60", "`sfm`", "`sfm`, L = 1,200")
    for family in FAMILIES:
        small, wide = ([instance(family, 120, size, s) for s in range(3)] for size in (50, 1200))
        ours = statistics.median(timed(solve, problem, repeats=5)[0] for problem in small)
        highs = against_highs(instance(family, 60, 50))
        row(
            family,
            f"{1000 * ours:.1f} ms",
            against("paper", small),
            highs,
            against("sfm", small),
            against("sfm", wide),
        )


def scale():
    table("Has-sets", "1,000 × 10,000", "Memory", "10 × K", "10 × L", "`sfm` / `im`")
    for family in [*FAMILIES, "equal-sized"]:
        large = instance(family, 1000, 10_000)
        seconds, plan = timed(solve, large)
        fewer, shorter = (
            timed(solve, instance(family, *size))[0] for size in ((100, 10_000), (1000, 1000))
        )
        memory = versus = "not measured"
        if family in FAMILIES:
            tracemalloc.start()
            solve(large)
            memory = f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB"
            tracemalloc.stop()
            theirs, solution = timed(solve_by, "sfm", large)
            assert solution.sum_rate == plan.sum_rate
            versus = f"{theirs / seconds:.3g}"
        row(
            family,
            f"{seconds:.2f} s",
            memory,
            f"{seconds / fewer:.0f}",
            f"{seconds / shorter:.1f}",
            versus,
        )
    ring = instance("ring", 500, 500)
    seconds, plan = timed(solve, ring)
    verify(ring, plan)
    print(f"\nA shuffled ring of 500 clients: {seconds:.2f} s")


if __name__ == "__main__":
    experiment()
    ratios()
    scale()
