"""The command line, where every error becomes one line and an exit code."""

import os
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from mergecast.cli.exits import Exit
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError, MergecastError

SECTIONS = {
    "Everyday commands": {
        "share": "share",
        "join": "join",
        "publish": "publish",
        "status": "status",
        "undo": "undo",
        "backups": "backups",
        "doctor": "doctor",
        "watch": "watch",
        "demo": "demo",
    },
    "Planning, without moving data": {
        "solve": "planning",
        "verify": "planning",
        "compare": "planning",
        "swarm": "swarm",
    },
    "For implementers, and swarms of your own": {
        "agent": "agent",
        "manifest": "manifest",
        "broker": "broker",
        "conformance": "conformance",
    },
}
"""As in the help. Each command is a function of that name, in this module of `commands`."""
COMMANDS = {name: module for section in SECTIONS.values() for name, module in section.items()}

_COMPLETING = "_MERGECAST_COMPLETE"
_LONG_RUNNING = {"share", "publish", "join", "demo", "swarm", "agent", "broker", "watch"}


class _Sections(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for title, names in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{n:<{width}}", self.commands[n].get_short_help_str(200)) for n in names]
                )


def is_long_running(arguments: Sequence[str]) -> bool:
    """Others count on such a command, so it goes on when its output cannot be written."""
    return bool(_LONG_RUNNING.intersection(arguments[:1])) and "--dry-run" not in arguments


def app_for(arguments: Sequence[str]) -> typer.Typer:
    """With only the command that the arguments name, as loading is most of a short run."""
    needed = _commands_needed(arguments)
    app = typer.Typer(
        cls=_Sections,
        add_completion=len(needed) > 1 or _COMPLETING in os.environ,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_mergecast)
    for name in needed:
        app.command()(getattr(import_module(f"mergecast.cli.commands.{COMMANDS[name]}"), name))
    return app


def _commands_needed(arguments: Sequence[str]) -> list[str]:
    if _COMPLETING in os.environ:  # The shell asks at each Tab, and gives the line in a variable.
        line = os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")
        arguments = line.split()[1:]
    match arguments:
        case ["--version"]:
            return []
        case [name, *_] if name in COMMANDS:
            return [name]
    return list(COMMANDS)  # for the help, or to suggest what was meant


def _print_version() -> None:
    from importlib.metadata import version  # slow to import

    print(f"mergecast {version('mergecast')}")


def _show_version(wanted: bool) -> None:
    if wanted:
        _print_version()
        raise typer.Exit


def _mergecast(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Get a folder to all the machines near you, with few broadcasts and no coordinator.

    Start with `mergecast share DIR`, which prints the line to run on the others.

    Exit codes: 0 done, 1 failed or timed out, 2 bad input, 3 done but some pieces could not be had.
    """


def run(arguments: Sequence[str]) -> int:
    if list(arguments) == ["--version"]:  # Typer would load pydantic to parse it
        _print_version()
        return Exit.DONE
    Terminal.latest = None
    app = app_for(arguments)
    try:
        return int(app(list(arguments) or ["--help"], "mergecast", standalone_mode=False) or 0)
    except typer.TyperException as error:
        message, code = f"{error.format_message()} (see --help)", Exit.BAD_INPUT
    except Exception as error:
        from mergecast.broker import BrokerError, BrokerSettingError  # brings asyncio and ssl

        if not isinstance(error, MergecastError | BrokerError | BrokerSettingError | OSError):
            raise
        is_bad_input = isinstance(error, InputError | BrokerSettingError)
        message, code = str(error), Exit.BAD_INPUT if is_bad_input else Exit.FAILED
    message = re.sub(r"://\S*@", "://***@", message)  # a stray URL may be quoted, with its login
    (Terminal.latest or Terminal(as_json="--json" in arguments)).error(message)
    return code
