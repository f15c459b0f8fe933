"""`watch`."""

import math
import time
from typing import Annotated

import typer

from mergecast.agents.driver import Driver
from mergecast.agents.sharing.watching import observing
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.keys import Encrypt, KeyFile, read_key
from mergecast.cli.login import Brokers, CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Json, SwarmName, option
from mergecast.cli.sharing import Interface, TicketFile, given_ticket
from mergecast.cli.summary import show_plan
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.session.observer import Observer


def watch(
    ticket: Annotated[
        str | None,
        typer.Argument(metavar="TICKET", help="A share's; or give --broker and --swarm."),
    ] = None,
    broker: Brokers = [],  # noqa: B006
    swarm: SwarmName = None,
    ticket_file: TicketFile = None,
    interface: Interface = None,
    once: Annotated[
        bool, option("--once", "Stop when the swarm concludes, as --json does.")
    ] = False,
    timeout: Annotated[float | None, option("--timeout", "Give up after this long.", "S")] = None,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    key_file: KeyFile = None,
    encrypt: Encrypt = False,
    as_json: Json = False,
) -> None:
    """Show a live swarm from outside, without joining it, until Ctrl-C."""
    terminal = Terminal(as_json)
    endless = not (once or as_json)
    patience = math.inf if timeout is None else timeout
    if swarm is not None and (ticket or ticket_file):
        raise InputError("a ticket names its swarm, so it rules out --swarm")
    ticket = given_ticket(ticket, ticket_file) if swarm is None else None
    if ticket is None and (swarm is None or not broker):
        raise InputError("give a ticket, or --broker and --swarm (see --help)")
    brokers = Login(user, password, ca_file).find(broker, terminal, patience)

    def show(concluded: Concluded) -> bool:
        plan = concluded.plans[0] if concluded.plans else None  # none is seen of a repair
        if as_json:
            members = {"view": concluded.view, "members": list(concluded.instance.clients)}
            terminal.result({**(plan.to_json() if plan else {}), **members})
        elif plan:
            terminal.say()
            show_plan(terminal, concluded.instance, plan)
        else:
            terminal.say("every member has finished", "bold green")
        return endless

    async def follow(ticket: str) -> Concluded:
        async with observing(
            ticket, Narrator(terminal), broker=brokers, interface=interface, timeout=timeout
        ) as (_, driver):
            return await driver.run(show)

    if ticket is not None:
        run_until_stopped(follow(ticket), stopping_is_success=endless)
        return
    assert swarm is not None
    observer = Observer(
        swarm, read_key(key_file, terminal), time.monotonic() + patience, encrypt=encrypt
    )
    driver = Driver(observer, brokers, Narrator(terminal))
    run_until_stopped(driver.run(show), stopping_is_success=endless)
