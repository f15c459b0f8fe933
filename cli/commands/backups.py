"""`backups`."""

from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents import Backup, remove_backups
from mergecast.agents import backups as backups_of
from mergecast.cli.options import Json
from mergecast.cli.terminal import Terminal
from mergecast.cli.versions import moment, table
from mergecast.protocol.wording import amount, counted


def backups(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that was joined.")],
    remove: Annotated[
        list[str],
        typer.Option("--remove", metavar="NAME", help="Remove this one for good. Repeatable."),
    ] = [],  # noqa: B006
    as_json: Json = False,
) -> None:
    """List a folder's backups with their sizes, or remove some."""
    terminal = Terminal(as_json)
    removed = remove_backups(folder, remove) if remove else []
    left = backups_of(folder)
    if as_json:
        lists = {"backups": left, "removed": removed}
        terminal.result({name: [each.to_json() for each in some] for name, some in lists.items()})
        return
    for each in removed:
        terminal.say(f"removed {each.name}, {amount(each.size)}")
    if left:
        titles = "Name", "Made", "By", "Size", "Stays"
        for number, line in enumerate(table([titles, *map(_cells, left)])):
            terminal.say(line, "" if number else "bold")
    total = amount(sum(each.size for each in left))
    terminal.say(
        f"{counted(len(left), 'backup')}, {total}." if left else f"{folder} has no backup."
    )


def _cells(backup: Backup) -> tuple[str, ...]:
    made_by = f"version {backup.version}" if backup.version else backup.made_by
    stays = "until you remove it" if backup.is_protected else "as a follower's --keep allows"
    if backup.version and backup.is_protected:
        stays += ": it holds your own files"
    return (
        backup.name,
        moment(backup.time) if backup.time else "",
        made_by,
        amount(backup.size),
        stays,
    )
