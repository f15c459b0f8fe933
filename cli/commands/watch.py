"""`watch`."""

import asyncio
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
from mergecast.cli.summary import show_baselines, show_plan
from mergecast.cli.terminal import Terminal
from mergecast.cli.web import LivePage, Web, live_page
from mergecast.protocol import InputError
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.events import Event, Joined, Pulled, ViewStarted
from mergecast.protocol.observing.reasons import why, wire_sentence
from mergecast.protocol.observing.story import Round, Stage, Story
from mergecast.protocol.session.observer import Observer
from mergecast.protocol.wording import amount

_QUIET = 3.0


def watch(
    context: typer.Context,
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
    web: Web = None,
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
    key = read_key(key_file, terminal) if ticket is None else None
    title = "Share" if swarm is None else f"Swarm {swarm}"  # A share's name comes from its secret.
    page = context.with_resource(live_page(web, title, terminal))
    audience = _Audience(terminal, page, endless=endless)

    async def follow() -> None:
        if ticket is not None:
            async with observing(
                ticket, audience.tell, broker=brokers, interface=interface, timeout=timeout
            ) as (observer, driver):
                return await audience.follow(observer, driver)
        assert swarm is not None
        observer = Observer(swarm, key, time.monotonic() + patience, encrypt=encrypt)
        return await audience.follow(observer, Driver(observer, brokers, audience.tell))

    run_until_stopped(follow(), stopping_is_success=endless)
    if page:
        page.linger()


class _Audience:
    """The terminal, and the page if there is one."""

    def __init__(self, terminal: Terminal, page: LivePage | None, *, endless: bool) -> None:
        self._terminal, self._page, self._endless = terminal, page, endless
        self._narrator = Narrator(terminal)
        self._invitation: asyncio.TimerHandle | None = None
        self._pulls_shown: set[tuple[str, int]] = set()
        self._round_shown = 0

    async def follow(self, observer: Observer, driver: Driver) -> None:
        if self._page:
            self._page.show(observer)
        await driver.run(lambda concluded: self._conclude(concluded, observer.story))

    def tell(self, event: Event) -> None:
        self._narrator(event)
        if self._invitation:
            self._invitation.cancel()
            self._invitation = None
            has_company = isinstance(event, ViewStarted) and len(event.members) > 1
            if not (has_company or isinstance(event, Joined | Pulled)):
                self._invite_soon()

    def _invite_soon(self) -> None:
        """Once the members have said their goodbyes, so that it is the last line."""
        if self._page and self._endless:
            self._invitation = asyncio.get_running_loop().call_later(_QUIET, self._page.invite)

    def _conclude(self, concluded: Concluded, story: Story) -> bool:
        terminal = self._terminal
        plan = concluded.plans[0] if concluded.plans else None  # A repair has no single plan.
        if terminal.as_json:
            members = {"view": concluded.view, "members": list(concluded.instance.clients)}
            terminal.result({**(plan.to_json() if plan else {}), **members})
        elif plan:
            terminal.say()
            show_plan(terminal, concluded.instance, plan)
        else:
            terminal.say("every member has finished", "bold green")
            self._show_figures(story)
        if not self._invitation:
            self._invite_soon()
        return self._endless

    def _show_figures(self, story: Story) -> None:
        """Those that are new since the last conclusion."""
        if new := [
            each for each in story.pullers if (each.id, each.bytes) not in self._pulls_shown
        ]:
            pulled = amount(sum(each.bytes for each in new))
            self._terminal.say(f"{pulled} went directly between members{why(new)}")
        self._pulls_shown = {(each.id, each.bytes) for each in story.pullers}
        rounds = [each for each in story.rounds if not each.is_idle]
        if rounds and rounds[-1].number > self._round_shown:
            self._round_shown = rounds[-1].number
            _show_traffic(self._terminal, rounds[-1], has_pulls=bool(new))


def _show_traffic(terminal: Terminal, round_: Round, *, has_pulls: bool) -> None:
    figures, sent = round_.figures, round_.sent
    if sent and sent.frames and round_.stage is Stage.FINISHED:
        if has_pulls:
            terminal.say("For the part that was broadcast:")
        terminal.say(f"  {'pieces sent':<18}{sent.frames:>8,}  ({amount(sent.bytes)})")
        if not round_.has_dropped_some:
            show_baselines(
                terminal, sent.frames, figures.uncoded_broadcast, figures.unicast, figures.minimum
            )
        terminal.say(wire_sentence(round_))
