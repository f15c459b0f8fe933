"""`join` by a lasting ticket."""

from pathlib import Path
from typing import Any

import typer

from mergecast.agents import Update, follow
from mergecast.agents import join as join_once
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.heap import keep_heaps_small
from mergecast.cli.board import Board
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.terminal import Terminal
from mergecast.cli.updating import run_command
from mergecast.cli.versions import show_update
from mergecast.protocol import MergecastError


def join(
    terminal: Terminal,
    board: Board,
    ticket: Ticket,
    folder: Path,
    command: str | None,
    options: dict[str, Any],
    once: dict[str, Any] | None,
) -> typer.Exit:
    """Without the options for joining `once`, it follows."""
    failures: list[MergecastError] = []

    def show(update: Update) -> None:
        board.clear()
        show_update(terminal, folder, update)

    async def on_update(version: int) -> None:
        assert command
        try:
            await run_command(command, folder, terminal.as_json, version)
        except MergecastError as error:
            if once is None:
                raise
            failures.append(error)

    options = {**options, "on_update": on_update if command else None}
    if once is None:
        keep_heaps_small()
        board.clear()
        terminal.say(f"Keeping {folder} up to date until Ctrl-C.")
        following = follow(ticket.text, folder, on_result=show, **options)
        run_until_stopped(following, stopping_is_success=True)
    update = run_until_stopped(join_once(ticket.text, folder, **options, **once))
    assert isinstance(update, Update)
    show(update)
    for failure in failures:
        terminal.say(f"error: {failure}", "bold red")
    if update.problems or failures:
        return typer.Exit(Exit.FAILED)
    return typer.Exit(Exit.DONE if update.applied else Exit.INCOMPLETE)
