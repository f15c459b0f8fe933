"""`undo`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents import Undo
from mergecast.agents import undo as put_back
from mergecast.agents.disk.backup.runs import RunKind, moment_of
from mergecast.cli.exits import Exit
from mergecast.cli.options import Json, option
from mergecast.cli.summary import undo_command
from mergecast.cli.terminal import Terminal
from mergecast.protocol.wording import counted

_MOST_PATHS_NAMED = 50


def undo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that was repaired.")],
    backup: Annotated[
        str | None, option("--backup", "Put back this backup, not the last repair's.", "NAME")
    ] = None,
    force: Annotated[
        bool, option("--force", "Also replace what was changed since, keeping it.")
    ] = False,
    dry_run: Annotated[bool, option("--dry-run", "Only say what would be done.")] = False,
    as_json: Json = False,
) -> None:
    """Take back the last join or repair that changed a folder."""
    terminal = Terminal(as_json)
    result = put_back(folder, backup=backup, force=force, dry_run=dry_run)
    if as_json:
        terminal.result(result.to_json())
    else:
        _show(terminal, result, folder)
    if not result.complete and not dry_run:
        raise typer.Exit(Exit.INCOMPLETE)


def _show(terminal: Terminal, result: Undo, folder: Path) -> None:
    restore, remove, skip = (
        ("would restore", "would remove ", "would skip   ")
        if result.dry_run
        else ("restored", "removed ", "skipped ")
    )
    moment = moment_of(result.backup.name)
    when = f"{moment.astimezone():%Y-%m-%d %H:%M:%S %Z}" if moment else "an unknown time"
    what = "the changes by the undo" if result.backup.parent.name == RunKind.UNDO else "the repair"
    terminal.say(f"{'Would take' if result.dry_run else 'Taking'} back {what} of {when}.")
    limit = None if result.dry_run else _MOST_PATHS_NAMED
    _name(terminal, restore, result.restored, limit)
    _name(terminal, remove, result.removed, limit)
    for path, cause in result.skipped.items():
        terminal.say(f"{skip}  {path}: {cause}", "yellow")
    if result.unchecked:
        paths = counted(len(result.unchecked), "path")
        terminal.note(f"{paths} may have been changed since the repair; what is replaced is kept")
    counts = len(result.restored), len(result.removed), len(result.skipped)
    if result.dry_run:
        summary = "{} to restore, {} to remove, {} to skip; nothing was changed"
    else:
        summary = "{} restored, {} removed, {} skipped"
    terminal.say(f"backup {result.backup.name}: {summary.format(*counts)}", "bold")
    command = undo_command(folder)
    if result.kept:
        terminal.say(f"What this replaced is in {result.kept}")
        terminal.say(f"To take it back: {command} --backup {result.kept.name}")
    if result.earlier and not result.dry_run:
        terminal.say(f"To undo the repair before it: {command} --backup {result.earlier.name}")


def _name(terminal: Terminal, verb: str, paths: Sequence[str], limit: int | None) -> None:
    for path in (shown := paths[:limit]):
        terminal.say(f"{verb}  {path}")
    if len(paths) > len(shown):
        terminal.say(f"{verb}  {len(paths) - len(shown):,} more")
