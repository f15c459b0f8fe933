"""`share`."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents import Repair, Share
from mergecast.agents import share as share_folder
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.sharing.stored import (
    check_ticket_file,
)
from mergecast.agents.sharing.watching import observing
from mergecast.broker import BrokerAddress
from mergecast.cli.board import Board
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.inviting import Invitation, TicketOutput, Together, manifest_in
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import FollowLinks, Json, option
from mergecast.cli.repairing import Advertise, PeerTimeout, Port, Rate, Via
from mergecast.cli.sharing import ExistingBrokers, Interface, MemberId
from mergecast.cli.summary import loss_lines
from mergecast.cli.terminal import Terminal
from mergecast.cli.ways import way_sentence
from mergecast.cli.web import LivePage, Web, live_page
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT
from mergecast.protocol.quantities import bit_rate
from mergecast.protocol.wording import counted


def share(
    context: typer.Context,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder, or one file. It is only read.")
    ],
    expect: Annotated[
        int | None, option("--expect", "Stop when N members are whole, this one included.", "N")
    ] = None,
    together: Together = False,
    ticket_file: TicketOutput = None,
    exclude: Annotated[
        list[str], option("--exclude", "Leave out paths, as in .gitignore. Repeatable.", "PATTERN")
    ] = [],  # noqa: B006
    follow_links: FollowLinks = False,
    manifest: Annotated[
        str | None, option("--manifest", "Share by this manifest, and repair DIR by it too.", "M")
    ] = None,
    id_: MemberId = None,
    interface: Interface = None,
    port: Port = None,
    advertise: Advertise = None,
    rate: Rate = None,
    via: Via = "auto",
    peer_timeout: PeerTimeout = DEFAULT_PEER_TIMEOUT,
    broker: ExistingBrokers = [],  # noqa: B006
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    web: Web = None,
    as_json: Json = False,
) -> None:
    """Offer a folder or a file to the network, and print its ticket."""
    terminal = Terminal(as_json)
    require_posix()
    truth = manifest_in(manifest)
    if ticket_file:
        check_ticket_file(ticket_file, folder)
    brokers = Login(user, password, ca_file).find(broker, terminal, DEFAULT_TIMEOUT)
    invitation = Invitation(terminal, folder, brokers, ticket_file)
    page = context.with_resource(live_page(web, "Share", terminal))
    tickets: asyncio.Queue[str] = asyncio.Queue()
    results = _Results(_OwnCopy(terminal, folder) if truth else None)
    with Board(terminal, shows_members=True) as board:

        def on_ready(ready: Share) -> None:
            board.clear()
            invitation.show(
                "Sharing", ready, is_forwarded=bool(advertise), follows_links=follow_links
            )
            tickets.put_nowait(ready.ticket)
            board.manifest = ready.manifest
            invitation.conclude(ready, expect, "whole", {})
            if together:
                terminal.say("Nothing is sent until they are all here.")

        board.pass_on_ticket = invitation.renew
        board.wait("listing")
        sharing = share_folder(
            folder,
            on_ready=on_ready,
            manifest=truth,
            exclude=exclude,
            follow_links=follow_links,
            expect=expect,
            together=together,
            id=id_,
            broker=brokers,
            interface=interface,
            port=port,
            advertise=advertise,
            rate=bit_rate(rate),
            via=via,
            peer_timeout=peer_timeout,
            on_result=results,
            on_event=board,
        )
        try:
            whole = run_until_stopped(
                _watched(sharing, page, tickets, brokers, interface) if page else sharing
            )
        except typer.Exit:  # Without --expect, being stopped is how a share ends.
            if not board.manifest:
                raise
            board.clear()
            terminal.say("Stopped.", "bold")
            board.sum_up()
            results.show_way(terminal)
            if expect:
                raise
            return
    terminal.say(f"Done: {counted(len(whole), 'member')} whole, this one included.", "bold green")
    board.sum_up()
    results.show_way(terminal)
    if page:
        page.linger()


async def _watched(
    sharing: Awaitable[tuple[str, ...]],
    page: LivePage,
    tickets: asyncio.Queue[str],
    brokers: Sequence[BrokerAddress],
    interface: str | None,
) -> tuple[str, ...]:
    """The page learns of the share as anybody with its ticket would."""

    async def observe() -> None:
        ticket = await tickets.get()
        watching = observing(ticket, lambda _: None, broker=brokers, interface=interface)
        async with watching as (observer, driver):
            page.show(observer)
            await driver.run(lambda _: True)

    async with page.beside(observe()):
        return await sharing


class _Results:
    """Keeps the latest result in which data moved, as later ones no longer know the reason."""

    def __init__(self, pass_on: Callable[[Repair], None] | None) -> None:
        self._pass_on, self._moved = pass_on, 0
        self._way: str | None = None

    def __call__(self, repair: Repair) -> None:
        if (moved := repair.pieces_sent + repair.pieces_received) > self._moved:
            self._moved, self._way = moved, way_sentence(repair)
        if self._pass_on:
            self._pass_on(repair)

    def show_way(self, terminal: Terminal) -> None:
        if self._way:
            terminal.say(self._way)


class _OwnCopy:
    """Says how the sharer's own folder stands against the manifest, whenever that changes."""

    def __init__(self, terminal: Terminal, folder: Path) -> None:
        self._terminal, self._folder = terminal, folder
        self._said: list[str] = []

    def __call__(self, repair: Repair) -> None:
        lines = [f"note    {path}: {cause}" for path, cause in repair.problems.items()]
        lines += loss_lines(repair)
        if repair.complete:
            kept = (
                f"; replaced data is kept in {repair.backup}"
                if repair.backup and repair.replaced
                else ""
            )
            lines.append(f"whole   {self._folder}{kept}")
        elif repair.incomplete_files:
            files = counted(len(repair.incomplete_files), "file")
            lines.append(f"note    {self._folder} lacks pieces of {files}, which others may bring")
        for line in lines:
            if line not in self._said:
                self._terminal.say(line, "green" if repair.complete else "yellow")
        self._said = lines
