"""What the commands that repair a folder have in common: options, the dry run, and the ending."""

import os
from collections.abc import Awaitable, Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from mergecast.agents import Repair
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.dry_run import Survey
from mergecast.agents.disk.tree import pattern_for
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.options import option
from mergecast.cli.summary import show_problems
from mergecast.cli.terminal import Terminal
from mergecast.protocol import Manifest
from mergecast.protocol.interface.settings import VIAS
from mergecast.protocol.wording import counted

DryRun = Annotated[bool, option("--dry-run", "Only show what would change.")]
NoBackup = Annotated[bool, option("--no-backup", "Do not keep data that is replaced.")]
Prune = Annotated[bool, option("--prune", "Move what is not listed into the backup.")]
Exclude = Annotated[
    list[str],
    option("--exclude", "Never prune or read these unlisted paths; as in .gitignore.", "PATTERN"),
]
Only = Annotated[
    list[str],
    option(
        "--only", "Take just these paths, and leave the rest alone; as in .gitignore.", "PATTERN"
    ),
]
Quick = Annotated[bool, option("--quick", "Trust files that look as they did when last verified.")]
_WAYS = "How data travels: broadcast, direct (members pull from each other), or auto."
Via = Annotated[str, option("--via", _WAYS, "WAY", words=VIAS)]
ViaIfGiven = Annotated[
    str | None, option("--via", f"{_WAYS} By default, broadcast.", "WAY", words=VIAS)
]
Rate = Annotated[
    str | None, option("--rate", "A limit for all multicast senders, such as 90Mbit.", "RATE")
]
Port = Annotated[
    int | None, option("--port", "Use this port for all, so that one firewall rule lasts.", "N")
]
Advertise = Annotated[
    str | None,
    option("--advertise", "Where others reach us, through port forwarding.", "HOST[:PORT]"),
]
Stay = Annotated[bool, option("--stay", "When done, remain to serve later arrivals.")]
PeerTimeout = Annotated[
    float, option("--peer-timeout", "Go on without a peer that is silent for this long.", "S")
]

_Result = TypeVar("_Result")


def repair_and_show(
    run: Callable[..., Awaitable[Repair]], show: Callable[[Repair], None], *, stay: bool
) -> typer.Exit:
    """Once the folder has been whole, what the user does to it is no failure of the command."""
    repair = run_and_show(run, show, stay=stay, is_final=lambda result: result.complete)
    if repair.problems:
        return typer.Exit(Exit.FAILED)
    return typer.Exit(Exit.DONE if repair.complete else Exit.INCOMPLETE)


def run_and_show(
    run: Callable[..., Awaitable[_Result]],
    show: Callable[[_Result], None],
    *,
    stay: bool,
    is_final: Callable[[_Result], bool] = lambda _: False,
) -> _Result:
    """Show the first result, since output is one summary or JSON object, and return the last."""
    results: list[_Result] = []

    def on_result(result: _Result) -> None:
        if not results:
            show(result)
        if not (results and is_final(results[0])):
            results[:] = [result]

    try:
        on_result(run_until_stopped(run(stay=on_result if stay else None)))
    except typer.Exit:  # being stopped is how staying ends
        if not results:
            raise
    return results[0]


def patterns_for(files: Sequence[str | Path | None], folder: Path | None) -> Iterator[str]:
    """The files that this command line names may lie in the folder, and are not for pruning."""
    for file in map(Path, filter(None, files)):
        for path in (os.path.realpath(file), Path(os.path.realpath(file.parent), file.name)):
            if folder and Path(path).is_relative_to(top := os.path.realpath(folder)):
                yield pattern_for(os.path.relpath(path, top))


def show_survey(terminal: Terminal, found: Survey, manifest: Manifest, options: Options) -> None:
    for warning in options.for_manifest(manifest).warnings(manifest):
        terminal.note(warning)
    if not terminal.as_json:
        for change in found.changes:
            terminal.say(f"would {change.action:<9}{change.path}")
        lack = f"{found.pieces_missing:,} of {counted(found.pieces, 'piece')} missing"
        work = f"{counted(len(found.changes), 'change')} to make"
        terminal.say(f"{work}, {lack}; nothing was changed", "bold")
    if found.problems:
        show_problems(terminal, found.problems, found.to_json())
        raise typer.Exit(Exit.FAILED)
    if terminal.as_json:
        terminal.result(found.to_json())
