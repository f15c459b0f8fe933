"""`conformance`."""

import shlex
import sys
from contextlib import AsyncExitStack
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

import typer

from mergecast.broker import embedded_broker
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import Json, OwnBroker, option
from mergecast.cli.terminal import Terminal
from mergecast.conformance.cases.catalog import CASES
from mergecast.conformance.harness import Setup
from mergecast.conformance.junit import junit_xml
from mergecast.conformance.runner import Verdict, run_cases
from mergecast.file_readers.text import blaming
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.interface.channel import Channel


def conformance(
    agent_cmd: Annotated[
        str | None,
        option("--agent-cmd", "The program to test; by default `mergecast agent`.", "CMD"),
    ] = None,
    broker: OwnBroker = None,
    only: Annotated[
        list[str] | None, option("--case", "Run only cases such as 'view.*'. Repeatable.", "GLOB")
    ] = None,
    skip: Annotated[
        list[str] | None,
        option("--skip", "Leave out cases such as 'repair.*'. Repeatable.", "GLOB"),
    ] = None,
    junit: Annotated[Path | None, option("--junit", "Also write JUnit XML here.", "FILE")] = None,
    jobs: Annotated[int, option("--jobs", "Cases to run at once.", "N")] = 4,
    timeout: Annotated[float, option("--timeout", "Wait this long for each step.", "S")] = 15.0,
    multicast: Annotated[
        str | None,
        option("--multicast", "Also run the multicast cases, on loopback.", "GROUP:PORT"),
    ] = None,
    encrypt: Annotated[bool, option("--encrypt", "Also run the cases of encryption.")] = False,
    versions: Annotated[bool, option("--versions", "Also run the cases of following.")] = False,
    follower_cmd: Annotated[
        str | None, option("--follower-cmd", "Their program; by default `mergecast join`.", "CMD")
    ] = None,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Test any program against the protocol, as a black box over a real broker."""
    terminal = Terminal(as_json)
    channel = Channel.parse(multicast) if multicast else None
    skipped = [*(skip or []), *([] if channel else ["multicast.*"])]
    skipped += [] if encrypt else ["encryption.*", "*.encrypted*"]
    skipped += [] if versions or follower_cmd is not None else ["versions.*"]
    cases = [c for c in CASES if _matches(c.id, only or ["*"]) and not _matches(c.id, skipped)]
    if not cases:
        hint = "some run only with --multicast, --encrypt or --versions"
        raise InputError(f"no case matches {quoted(only)}; {hint}")
    if not 1 <= jobs <= 64 or not timeout > 0:
        raise InputError("--jobs runs from 1 to 64, and --timeout must be positive")
    command = _words(agent_cmd, "--agent-cmd", "agent")
    follower = _words(follower_cmd, "--follower-cmd", "join")
    given = Login(user, password, ca_file).find([broker] if broker else [], terminal, timeout)
    if junit:
        with blaming(str(junit)):
            junit.touch()  # fail now, not after the whole run

    def show(verdict: Verdict) -> None:
        word, style = ("FAIL", "bold red") if verdict.broken else (verdict.word, "green")
        terminal.say(f"{word}  {verdict.case.id:<32} {' '.join(verdict.case.rules)}", style)
        for line in verdict.explanation():
            terminal.say(f"      {line}")

    async def run() -> list[Verdict]:
        async with AsyncExitStack() as stack:
            address = given[0] if given else await stack.enter_async_context(embedded_broker())
            ordered = sorted(cases, key=lambda case: case.id)
            setup = Setup(command, address, timeout, channel, follower=follower)
            return await run_cases(ordered, setup, jobs, show)

    verdicts = run_until_stopped(run())
    failed = sum(bool(verdict.broken) for verdict in verdicts)
    run_count = sum(not verdict.is_skipped for verdict in verdicts)
    terminal.say(f"{run_count - failed} of {run_count} cases pass", "bold")
    if junit:
        junit.write_text(junit_xml(verdicts), encoding="utf-8")
    if as_json:
        terminal.result({"cases": [verdict.to_json() for verdict in verdicts]})
    raise typer.Exit(Exit.FAILED if failed else Exit.DONE)


def _matches(id_: str, globs: list[str]) -> bool:
    return any(fnmatchcase(id_, glob) for glob in globs)


def _words(command: str | None, flag: str, ours: str) -> list[str]:
    if command is None:
        return [sys.executable, "-P", "-m", "mergecast.cli", ours]
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not words:
        raise InputError(f"{flag} is empty")
    return words
