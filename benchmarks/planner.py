"""The figures of docs/planner-performance.md, in processor time. Writes docs/experiment.svg.

Arguments name the parts to run, such as `scale`. Without any, all run.
"""

import statistics
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.chart import chart
from benchmarks.large import FAMILIES, instance
from benchmarks.table import head, row
from mergecast.protocol import InputError, bitmaps, solve, solve_by
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging
from mergecast.protocol.planning.methods import paper
from mergecast.protocol.planning.preferences import Preferences
from support.integer_program import FlowProgram

HIGHS_LIMIT = 5
USUAL = ["uniform", "clustered", "sparse", "few-holder"]


def timed(function, *arguments, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return min(times), result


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
    """The median of the other method's time over that of `im`, on the instances that it takes."""
    ratios = []
    for problem in problems:
        try:
            theirs, _ = timed(method, problem, repeats=3)
        except InputError:
            continue
        ratios.append(theirs / timed(solve, problem, repeats=3)[0])
    if not ratios:
        return "refuses"
    refused = len(problems) - len(ratios)
    return f"{statistics.median(ratios):.3g}" + f" (refuses {refused})" * bool(refused)


def against_highs(problem):
    program = FlowProgram(dict(enumerate(map(bitmaps.to_numbers, problem.has_sets))))
    theirs, minimum = timed(program.minimise, [1] * len(problem.clients), (), HIGHS_LIMIT)
    ours, plan = timed(solve, problem, repeats=5)
    assert minimum in (None, plan.sum_rate)
    return f"{'over ' * (minimum is None)}{theirs / ours:,.0f}"


def methods():
    """`paper` is timed without the check of its result, which `im` does not need."""
    head("Has-sets", "L", "`im`", "`paper`", "`sfm`")
    for packets in (50, 1200):
        for family in USUAL:
            problems = [instance(family, 120, packets, seed) for seed in range(3)]
            ours = statistics.median(timed(solve, problem, repeats=3)[0] for problem in problems)
            others = (against(m, problems) for m in (paper.unverified, partial(solve_by, "sfm")))
            row(family, f"{packets:,}", f"{1000 * ours:.1f} ms", *others)


def highs():
    head("Has-sets", "HiGHS")
    for family in USUAL:
        row(family, against_highs(instance(family, 60, 50)))


def scale():
    head("Has-sets", "1,000 × 10,000", "`sfm` / `im`", "8 × 262,144", "48 × 262,144")
    for family in FAMILIES:
        large = instance(family, 1000, 10_000)
        seconds, plan = timed(solve, large)
        theirs, solution = timed(solve_by, "sfm", large)
        assert solution.sum_rate == plan.sum_rate
        wide = (f"{timed(solve, instance(family, k, 262_144))[0]:.2f} s" for k in (8, 48))
        row(family, f"{seconds:.2f} s", f"{theirs / seconds:.2f}", *wide)


def memory():
    large = instance("uniform", 1000, 10_000)
    tracemalloc.start()
    solve(large)
    print(f"\nUniform, 1,000 × 10,000: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
    tracemalloc.stop()


def fairness():
    head("Has-sets", "120 × 1,200", "With `--fair`")
    for family in ["uniform", "few-holder", "equal-sized", "windows"]:
        problem = instance(family, 120, 1200)
        times = (timed(partial(solve, problem, fair=fair))[0] for fair in (False, True))
        row(family, *(f"{seconds:.2f} s" for seconds in times))


def times_of_agents(problem):
    """What each agent spends on making its moves and checking everybody's, with no network."""
    count, preferences = len(problem.clients), Preferences.of(problem.clients, None, False)

    def join(seat):
        budget = EarlyMoveBudget(count)
        return IterativeMerging("0" * 32, 0, problem.has_sets, seat, budget, preferences)

    def take_turn(seat, agent, moves):
        for speaker, move in moves:
            if speaker != seat:
                agent.receive(speaker, move)
        agent.advance()
        return [(seat, move) for move in agent.take_own_moves()]

    times, agents = map(list, zip(*(timed(join, seat) for seat in range(count)), strict=True))
    moves = []
    while not all(agent.partition.is_whole for agent in agents):
        heard, moves = moves, []
        for seat, agent in enumerate(agents):
            seconds, said = timed(take_turn, seat, agent, heard)
            times[seat] += seconds
            moves += said
    assert agents[0].partition.rates == tuple(solve(problem).rates.values())
    return times


def agents():
    head("Has-sets", "Solving alone", "Median agent", "Busiest agent")
    for family in ["uniform", "clustered", "few-holder", "equal-sized"]:
        problem = instance(family, 120, 1200)
        times, (alone, _) = times_of_agents(problem), timed(solve, problem, repeats=3)
        shares = (f"{seconds / alone:.1f}" for seconds in (statistics.median(times), max(times)))
        row(family, f"{1000 * alone:.0f} ms", *shares)


PARTS = {p.__name__: p for p in (experiment, methods, highs, scale, memory, fairness, agents)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
