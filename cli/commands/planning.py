"""`solve`, `verify` and `compare`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from mergecast import protocol
from mergecast.cli.exits import Exit
from mergecast.cli.options import (
    Costs,
    Fair,
    InstanceFile,
    Json,
    Report,
    Seed,
    merged_costs,
    option,
)
from mergecast.cli.reading import (
    Encoding,
    Format,
    Header,
    IgnoreColumn,
    LabelColumn,
    Labels,
    Transpose,
)
from mergecast.cli.reporting import check_report_path, write_report
from mergecast.cli.summary import show_plan
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.hints import Hints
from mergecast.file_readers.instances import read_instance, read_problem
from mergecast.file_readers.plans import read_plan
from mergecast.protocol import InputError, Instance, Solution
from mergecast.protocol.planning.methods.catalog import METHODS
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.wording import counted

_CLAIMS = {"dv": "the minimum if packets may be split", "random": "not proven minimal"}


def solve(
    file: InstanceFile,
    method: Annotated[
        str, option("--method", f"One of {', '.join(METHODS)}.", "M", words=METHODS)
    ] = "im",
    cost: Costs = None,
    fair: Fair = False,
    seed: Seed = 0,
    report: Report = None,
    format_: Format = None,
    header: Header = None,
    labels: Labels = None,
    transpose: Transpose = False,
    encoding: Encoding = None,
    ignore_column: IgnoreColumn = None,
    label_column: LabelColumn = None,
    as_json: Json = False,
) -> None:
    """Find the plan with the fewest broadcasts, in one process."""
    terminal = Terminal(as_json)
    check_report_path(report, file)
    hints = Hints(format_, header, labels, transpose, encoding, ignore_column or (), label_column)
    instance, file_costs = read_problem(file, hints, terminal.note)
    extras: dict[str, Any] = {}
    if method == "im":
        costs = merged_costs(instance.clients, file_costs, cost)
        plan = protocol.solve(instance, costs=costs, fair=fair)
        solution = Solution(method, plan.rates, plan.certificate, plan.merges)
        if costs:
            extras["cost"] = Preferences.of(instance.clients, costs, fair).cost(
                [*plan.rates.values()]
            )
    elif cost or fair:
        raise InputError("--cost and --fair work only with the method im")
    else:
        solution = protocol.solve_by(method, instance, seed=seed)
        if file_costs:
            terminal.note("the instance's costs are used only by the method im")
    if solution.evaluations is not None:
        extras["evaluations"] = solution.evaluations
    notes = [f"{name}: {value:,}" for name, value in extras.items()]
    if solution.flaw:
        terminal.error(solution.flaw, **solution.to_json())
        raise typer.Exit(Exit.FAILED)
    write_report(report, instance, solution.as_plan(), f"{Path(file).name} by {method}", notes)
    if as_json:
        terminal.result(solution.to_json() | extras)
        return
    show_plan(terminal, instance, solution.as_plan(), _claim(solution))
    for note in notes:
        terminal.say(f"  {note}")


def verify(
    file: InstanceFile,
    plan_file: Annotated[str, typer.Argument(metavar="PLAN", help="A plan, or - for stdin.")],
    format_: Format = None,
    header: Header = None,
    labels: Labels = None,
    transpose: Transpose = False,
    encoding: Encoding = None,
    ignore_column: IgnoreColumn = None,
    label_column: LabelColumn = None,
    as_json: Json = False,
) -> None:
    """Check that a plan lets everyone decode, and that its certificate proves it minimal."""
    terminal = Terminal(as_json)
    hints = Hints(format_, header, labels, transpose, encoding, ignore_column or (), label_column)
    instance = read_instance(file, hints, terminal.note)
    plan = read_plan(plan_file)
    try:
        protocol.verify(instance, plan)
    except protocol.PlanError as error:
        terminal.error(str(error), valid=False)
        raise typer.Exit(Exit.FAILED) from None
    if as_json:
        terminal.result({"valid": True, "sum_rate": plan.sum_rate})
    else:
        terminal.say(f"feasible and minimal: {counted(plan.sum_rate, 'broadcast')}", "bold green")


def compare(
    file: InstanceFile,
    seed: Seed = 0,
    format_: Format = None,
    header: Header = None,
    labels: Labels = None,
    transpose: Transpose = False,
    encoding: Encoding = None,
    ignore_column: IgnoreColumn = None,
    label_column: LabelColumn = None,
    as_json: Json = False,
) -> None:
    """Run every method on one instance, and show them side by side."""
    terminal = Terminal(as_json)
    hints = Hints(format_, header, labels, transpose, encoding, ignore_column or (), label_column)
    instance = read_instance(file, hints, terminal.note)
    terminal.say(f"{'method':<18}{'broadcasts':>11}{'top load':>10}{'seconds':>9}", "bold")
    results = {method: _try(terminal, instance, method, seed) for method in METHODS}
    baselines = {"uncoded_broadcast": instance.uncoded_broadcast, "unicast": instance.unicast}
    for name, count in baselines.items():
        terminal.say(f"{name.replace('_', ' '):<18}{count:>11}")
    if as_json:
        terminal.result({"methods": results, **baselines})


def _try(terminal: Terminal, instance: Instance, method: str, seed: int) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        solution = protocol.solve_by(method, instance, seed=seed)
    except InputError as refusal:
        terminal.say(f"{method:<18}{'-':>11}{'-':>10}{'-':>9}  {refusal}", "yellow")
        return {"error": str(refusal)}
    seconds, load = time.perf_counter() - start, max(solution.rates.values())
    figures = f"{solution.sum_rate!s:>11}{load!s:>10}{seconds:>9.3f}"
    terminal.say(f"{method:<18}{figures}  {solution.flaw or _claim(solution)}")
    return {**solution.to_json(), "seconds": seconds}


def _claim(solution: Solution) -> str:
    return _CLAIMS.get(solution.method, "the proven minimum")
