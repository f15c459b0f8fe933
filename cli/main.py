"""The command line, where every error becomes one line and an exit code."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from mergecast.broker import BrokerError, BrokerSettingError
from mergecast.cli.commands import (
    agent,
    broker,
    conformance,
    demo,
    manifest,
    planning,
    swarm,
    watch,
)
from mergecast.cli.exits import Exit
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError, MergecastError

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    planning.solve,
    planning.verify,
    planning.compare,
    swarm.swarm,
    agent.agent,
    manifest.manifest,
    broker.broker,
    watch.watch,
    conformance.conformance,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mergecast {version('mergecast')}")
        raise typer.Exit


@app.callback()
def _mergecast(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Get all of the data to all of the devices in the provably fewest broadcasts.

    Exit codes: 0 done, 1 failed or timed out, 2 bad input, 3 done but some pieces could not be had.
    """


def run(arguments: Sequence[str]) -> int:
    Terminal.latest = None
    try:
        return int(app(list(arguments) or ["--help"], "mergecast", standalone_mode=False) or 0)
    except typer.TyperException as error:
        message, code = f"{error.format_message()} (see --help)", Exit.BAD_INPUT
    except (InputError, BrokerSettingError) as error:
        message, code = str(error), Exit.BAD_INPUT
    except (MergecastError, BrokerError, OSError) as error:
        message, code = str(error), Exit.FAILED
    message = re.sub(r"://\S*@", "://***@", message)  # a stray URL may be quoted, with its login
    (Terminal.latest or Terminal(as_json="--json" in arguments)).error(message)
    return code
