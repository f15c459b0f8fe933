"""`status`."""

from typing import Annotated

import typer

from mergecast.agents import Event, Notice, Status
from mergecast.agents.versions.status import observe
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import Json, option
from mergecast.cli.sharing import ExistingBrokers, Interface, TicketFile, given_ticket
from mergecast.cli.terminal import Terminal
from mergecast.cli.versions import show_status
from mergecast.cli.web import Web, live_page
from mergecast.protocol import InputError
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT


def status(
    context: typer.Context,
    target: Annotated[
        str | None, typer.Argument(metavar="DIR", help="Any member's folder, or the TICKET.")
    ] = None,
    wait: Annotated[bool, option("--wait", "Return once all have the newest version.")] = False,
    forget: Annotated[
        list[str], option("--forget", "Take this machine off the list. Repeatable.", "NAME")
    ] = [],  # noqa: B006
    timeout: Annotated[float | None, option("--timeout", "Give up after this long.", "S")] = None,
    ticket_file: TicketFile = None,
    interface: Interface = None,
    broker: ExistingBrokers = [],  # noqa: B006
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    web: Web = None,
    as_json: Json = False,
) -> None:
    """Show which machine has which version of a published folder."""
    terminal = Terminal(as_json)
    if not (target := given_ticket(target, ticket_file)):
        raise InputError("name a folder or a ticket: mergecast status DIR")
    brokers = Login(user, password, ca_file).find(broker, terminal, timeout or DEFAULT_TIMEOUT)
    page = context.with_resource(live_page(web, "Versions", terminal))
    awaited: list[str] = []

    def tell(event: Event) -> None:
        if isinstance(event, Notice):
            terminal.note(event.text)

    def is_enough(found: Status) -> bool:
        if page:
            page.show_status(found)
        names = [each.name + " (off)" * (not each.online) for each in found.behind]
        if wait and names and not set(names) <= set(awaited):
            terminal.note(f"waiting for {listed(names)}")
            awaited[:] = names
        return found.up_to_date if wait else not page

    asking = observe(
        target, is_enough, forget, timeout, brokers, interface, tell, waits=wait or bool(page)
    )
    found = run_until_stopped(asking, stopping_is_success=bool(page) and not wait)
    if as_json:
        terminal.result(found.to_json())
    else:
        show_status(terminal, found)
    if wait and not (found.up_to_date and found.reached):
        raise typer.Exit(Exit.FAILED)
