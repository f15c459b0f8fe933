"""`solve` and `verify`."""

from typing import Annotated

import typer

from mergecast import protocol
from mergecast.cli.exits import Exit
from mergecast.cli.options import InstanceFile, Json
from mergecast.cli.readers.documents import read_instance, read_plan
from mergecast.cli.summary import counted, show_plan
from mergecast.cli.terminal import Terminal


def solve(file: InstanceFile, as_json: Json = False) -> None:
    """Find the plan with the fewest broadcasts, in one process."""
    terminal = Terminal(as_json)
    instance = read_instance(file)
    plan = protocol.solve(instance)
    if as_json:
        terminal.result(plan.to_json())
    else:
        show_plan(terminal, instance, plan)


def verify(
    file: InstanceFile,
    plan_file: Annotated[str, typer.Argument(metavar="PLAN", help="A plan, or - for stdin.")],
    as_json: Json = False,
) -> None:
    """Check that a plan lets everyone decode, and that its certificate proves it minimal."""
    terminal = Terminal(as_json)
    instance, plan = read_instance(file), read_plan(plan_file)
    try:
        protocol.verify(instance, plan)
    except protocol.PlanError as error:
        terminal.error(str(error), valid=False)
        raise typer.Exit(Exit.FAILED) from None
    if as_json:
        terminal.result({"valid": True, "sum_rate": plan.sum_rate})
    else:
        terminal.say(f"feasible and minimal: {counted(plan.sum_rate, 'broadcast')}", "bold green")
