"""`doctor`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents.doctor.checks import Check, Name
from mergecast.agents.doctor.examination import examine
from mergecast.agents.sharing.stored import Memory, remembered
from mergecast.agents.sharing.ticket import Ticket, looks_like_ticket
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import Json
from mergecast.cli.sharing import ExistingBrokers, Interface, TicketFile, given_ticket
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT

_MARKS = {True: ("works", "green"), False: ("fails", "red"), None: ("untried", "yellow")}


def doctor(
    ticket: Annotated[
        str | None, typer.Argument(metavar="TICKET", help="Or a folder that has joined by it.")
    ] = None,
    ticket_file: TicketFile = None,
    interface: Interface = None,
    broker: ExistingBrokers = [],  # noqa: B006
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Try each way to a share, and say what works and what to open. Nothing is changed."""
    terminal = Terminal(as_json)
    parsed, hints = _ticket(given_ticket(ticket, ticket_file))
    brokers = Login(user, password, ca_file).find(broker, terminal, DEFAULT_TIMEOUT)

    async def show_each() -> list[Check]:
        return [_shown(terminal, each) async for each in examine(parsed, brokers, interface, hints)]

    checks = run_until_stopped(show_each())
    works = {check.name: bool(check.works) for check in checks}
    terminal.say()
    terminal.say(verdict := _verdict(works), "bold green" if works["broker"] else "bold red")
    if as_json:
        listing = [check._asdict() for check in checks]
        terminal.result({"can_join": works["broker"], "summary": verdict, "checks": listing})
    raise typer.Exit(Exit.DONE if works["broker"] else Exit.FAILED)


def _ticket(text: str | None) -> Memory:
    if text is None:
        raise InputError("give the ticket that `mergecast share` printed: mergecast doctor TICKET")
    if looks_like_ticket(text) or not os.path.isdir(text):  # noqa: PTH112
        return Memory(Ticket.parse(text), ())
    return remembered(Path(text))


def _shown(terminal: Terminal, check: Check) -> Check:
    mark, colour = _MARKS[check.works]
    terminal.say(f"{mark:<8}{check.name}: {check.detail}", colour)
    if check.advice:
        terminal.say(f"{'':<8}{check.advice[0].upper()}{check.advice[1:]}.")
    return check


def _verdict(works: Mapping[Name, bool]) -> str:
    if not works["broker"]:
        return "`join` cannot work here yet, as it does not reach the share."
    if "folder" in works:
        return "`join` will work here, but may not get all the files."
    if works["direct"] and works["multicast"]:
        return "`join` will work here, and can take whichever way is faster."
    if works["direct"] or works["multicast"]:
        way = "directly from the members" if works["direct"] else "by multicast"
        return f"`join` will work here. The data will come {way}."
    return "`join` will work here, but the data may have to come through the broker, which is slow."
