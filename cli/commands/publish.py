"""`publish`."""

from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents import Publishing, Status, Version
from mergecast.agents import publish as publish_folder
from mergecast.agents.sharing.stored import check_ticket_file
from mergecast.agents.versions.publication import ticket_of
from mergecast.cli.board import Board
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.inviting import Invitation, TicketOutput, Together, manifest_in
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import Json, option
from mergecast.cli.repairing import Advertise, PeerTimeout, Port, Rate, Via
from mergecast.cli.sharing import ExistingBrokers, Interface, MemberId
from mergecast.cli.terminal import Terminal
from mergecast.cli.versions import StatusLog, name_paths, show_version
from mergecast.cli.web import Web, live_page
from mergecast.protocol import InputError
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT
from mergecast.protocol.quantities import bit_rate
from mergecast.protocol.wording import counted


def publish(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder, or one file.")],
    number: Annotated[
        str | None, typer.Argument(metavar="[N]", help="With --rollback, the version.")
    ] = None,
    watch: Annotated[bool, option("--watch", "Publish each change, once DIR is quiet.")] = False,
    rollback: Annotated[
        bool, typer.Option("--rollback", help="Publish the previous version again, or version N.")
    ] = False,
    yes: Annotated[
        bool, option("--yes", "Do not ask before withdrawing most files.", None, "-y")
    ] = False,
    publisher_key: Annotated[
        Path | None, option("--publisher-key", "Go on with this key, from a backup.", "FILE")
    ] = None,
    new_ticket: Annotated[
        bool, typer.Option("--new-ticket", help="Shut out everybody who has the old ticket.")
    ] = False,
    expect: Annotated[
        int | None, option("--expect", "Stop when N members have it, this one included.", "N")
    ] = None,
    together: Together = False,
    ticket_file: TicketOutput = None,
    exclude: Annotated[
        list[str], option("--exclude", "Leave out paths, as in .gitignore. Remembered.", "PATTERN")
    ] = [],  # noqa: B006
    follow_links: Annotated[
        bool | None,
        typer.Option(
            "--follow-links/--no-follow-links",
            help="Send what links point to. Remembered.",
            envvar="MERGECAST_FOLLOW_LINKS",
        ),
    ] = None,
    manifest: Annotated[
        str | None, option("--manifest", "Publish this manifest, and repair DIR by it.", "M")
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
    """Publish a folder's next version under a ticket that lasts, and serve it."""
    terminal = Terminal(as_json)
    folder, earlier = _folder_and_version(folder, number, rollback)
    truth = manifest_in(manifest)
    if ticket_file:
        check_ticket_file(ticket_file, folder)
    brokers = Login(user, password, ca_file).find(broker, terminal, DEFAULT_TIMEOUT)
    invitation = Invitation(terminal, folder, brokers, ticket_file, "--follow")
    page = context.with_resource(live_page(web, "Versions", terminal))
    log = StatusLog(terminal)
    with Board(terminal, shows_members=True) as board:

        def confirm(version: Version) -> bool:
            board.clear()
            if yes or log.version or not terminal.is_attended:
                return yes
            name_paths(terminal, "withdraw", version.withdrawn, "yellow")
            terminal.say(f"That takes {counted(len(version.withdrawn), 'file')} off every machine.")
            return terminal.asks("Publish?")

        def on_version(version: Version) -> None:
            board.clear()
            log.version = version.number
            show_version(terminal, folder, version)

        def on_ready(ready: Publishing) -> None:
            on_version(ready.version)
            _invite(terminal, invitation, ready, expect, is_forwarded=bool(advertise))

        def on_status(status: Status) -> None:
            log(status)
            if page:
                page.show_status(status)

        board.pass_on_ticket = invitation.renew
        board.wait("listing")
        publishing = publish_folder(
            folder,
            on_ready=on_ready,
            on_version=on_version,
            on_status=on_status,
            confirm=confirm,
            watch=watch,
            rollback=earlier,
            publisher_key=publisher_key,
            new_ticket=new_ticket,
            manifest=truth,
            exclude=exclude or None,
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
            on_event=board,
        )
        try:
            version = run_until_stopped(publishing)
        except typer.Exit:  # Without --expect, being stopped is how serving ends.
            board.clear()
            log.sum_up()
            if expect or not log.version:
                raise
            return
    if log.version:
        members = counted(expect or 0, "member")
        terminal.say(f"Done: {members} at version {version.number}.", "bold green")
    else:
        _show_hand_over(terminal, invitation, folder, version)


def _show_hand_over(
    terminal: Terminal, invitation: Invitation, folder: Path, version: Version
) -> None:
    show_version(terminal, folder, version)
    if ticket := ticket_of(folder):
        invitation.write(ticket)
    if terminal.as_json:
        terminal.result({**version.to_json(), "ticket": ticket})


def _folder_and_version(folder: Path, number: str | None, rollback: bool) -> tuple[Path, int]:
    """The number may come first, as in `--rollback 2 DIR`."""
    if number is None:
        return folder, rollback
    if not number.isdecimal() and str(folder).isdecimal():
        folder, number = Path(number), str(folder)
    if not (rollback and number.isdecimal() and len(number) < 17):
        raise InputError(
            "name one folder; only the number of a version may follow, with --rollback"
        )
    return folder, int(number)


def _invite(
    terminal: Terminal,
    invitation: Invitation,
    ready: Publishing,
    expect: int | None,
    *,
    is_forwarded: bool,
) -> None:
    invitation.show("Serving", ready, is_forwarded=is_forwarded, follows_links=ready.follows_links)
    terminal.say(f"Only the key in {ready.key_file} can publish. Keep a copy of it.")
    invitation.conclude(ready, expect, "up to date", ready.version.to_json())
