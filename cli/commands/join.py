"""`join`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from mergecast.agents import Repair
from mergecast.agents import join as join_share
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.dry_run import survey
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.scan.likeness import holds_files, looks_related
from mergecast.agents.disk.tree import is_one_file
from mergecast.agents.sharing.joiner import fetch_manifest, ticket_for
from mergecast.agents.sharing.preview import survey_joining
from mergecast.agents.sharing.stored import as_before, recall_ticket, selection_for
from mergecast.agents.sharing.ticket import (
    FOLLOW_IN_PLACE_OF_STAY,
    NEEDS_A_LASTING_TICKET,
    Ticket,
    looks_like_ticket,
)
from mergecast.cli.board import Board
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.options import Json, option
from mergecast.cli.repairing import (
    Advertise,
    DryRun,
    Exclude,
    NoBackup,
    Only,
    PeerTimeout,
    Port,
    Prune,
    Quick,
    Rate,
    Stay,
    Via,
    patterns_for,
    repair_and_show,
    show_survey,
)
from mergecast.cli.sharing import ExistingBrokers, Interface, MemberId, TicketFile, given_ticket
from mergecast.cli.summary import show_ending, show_missing
from mergecast.cli.terminal import Terminal
from mergecast.cli.ways import way_sentence
from mergecast.protocol import InputError, Manifest, MergecastError
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT
from mergecast.protocol.quantities import bit_rate
from mergecast.protocol.wording import amount, counted

_LOSSES = {"repair": "overwrite", "truncate": "shorten", "displace": "replace", "prune": "remove"}
_MOST_LOSSES_NAMED = 10
_FOLLOWING = {
    "--prune": "withdrawn files go by themselves, and your own stay",
    "--no-backup": "give --keep 0",
    "--in-place": "a version goes in all at once",
    "--stay": "it stays and serves anyway",
}


def join(
    first: Annotated[
        str | None, typer.Argument(metavar="TICKET", help="What `share` or `publish` printed.")
    ] = None,
    second: Annotated[
        str | None, typer.Argument(metavar="DIR", help="It may be absent, partial, damaged or old.")
    ] = None,
    ticket_file: TicketFile = None,
    follow: Annotated[bool, option("--follow", "Stay, and apply each new version.")] = False,
    on_update: Annotated[
        str | None, option("--on-update", "Run this in DIR after each version.", "COMMAND")
    ] = None,
    keep: Annotated[
        int | None, option("--keep", "Keep the backups of N versions; 5 by default.", "N")
    ] = None,
    yes: Annotated[bool, option("--yes", "Do not ask before replacing data.", None, "-y")] = False,
    dry_run: DryRun = False,
    no_backup: NoBackup = False,
    prune: Prune = False,
    exclude: Exclude = [],  # noqa: B006
    only: Only = [],  # noqa: B006
    quick: Quick = False,
    in_place: Annotated[
        bool, option("--in-place", "Write each piece at once, though a file may be a mixture.")
    ] = False,
    stay: Stay = False,
    id_: MemberId = None,
    interface: Interface = None,
    port: Port = None,
    advertise: Advertise = None,
    rate: Rate = None,
    via: Via = "auto",
    timeout: Annotated[
        float | None,
        option("--timeout", "Search for the share, or wait for headway, this long.", "S"),
    ] = None,
    peer_timeout: PeerTimeout = DEFAULT_PEER_TIMEOUT,
    broker: ExistingBrokers = [],  # noqa: B006
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Make a folder a copy of a shared one.

    The folder remembers its ticket, so `mergecast join DIR` resumes.
    """
    terminal = Terminal(as_json)
    require_posix()
    argument, folder = _ticket_and_folder(first, second)
    ticket = ticket_for(folder, given_ticket(argument, ticket_file))
    exclude = [*exclude, *patterns_for([ticket_file, ca_file], folder)]
    selection = selection_for(folder, only or None)
    options = Options(not no_backup, prune, quick, Exclusions(exclude), only=selection)
    options.check()  # Bad options should show before the search and the question.
    if follow:
        flags = {"--prune": prune, "--no-backup": no_backup, "--in-place": in_place, "--stay": stay}
        _check_following(ticket, flags)
    limit = bit_rate(rate)
    brokers = Login(user, password, ca_file).find(broker, terminal, timeout or DEFAULT_TIMEOUT)
    memory = recall_ticket(folder)
    is_resumed = memory and memory.ticket.secret == ticket.secret
    may_ask = not (yes or is_resumed) and terminal.is_attended and holds_files(folder)
    with Board(terminal, shows_members=False) as board:
        if dry_run or may_ask:
            board.wait("looking for the share")
            manifest = run_until_stopped(
                fetch_manifest(ticket, folder, brokers, interface, timeout, board)
            )
            board.clear()
            if dry_run:
                if selection and not only:
                    terminal.note(as_before(selection))
                found = survey_joining(ticket, manifest, folder, options)
                show_survey(terminal, found, manifest, options)
                return
            if not looks_related(folder, manifest):
                _ask(terminal, board, manifest, folder, options)
        board.wait("looking for the share")
        shared: dict[str, Any] = {
            "id": id_,
            "broker": brokers,
            "interface": interface,
            "port": port,
            "advertise": advertise,
            "exclude": exclude,
            "only": only or None,
            "keep": keep,
            "rate": limit,
            "via": via,
            "timeout": timeout,
            "peer_timeout": peer_timeout,
            "on_event": board,
        }
        once: dict[str, Any] = {
            "backup": not no_backup,
            "prune": prune,
            "quick": quick,
            "in_place": in_place,
        }
        if ticket.is_lasting:
            from mergecast.cli import following  # A share's joiner has no use for all of that.

            if stay:
                raise InputError(FOLLOW_IN_PLACE_OF_STAY)
            raise following.join(
                terminal, board, ticket, folder, on_update, shared, None if follow else once
            )
        if on_update:
            raise InputError(NEEDS_A_LASTING_TICKET.format("--on-update"))
        run = partial(join_share, ticket.text, folder, **shared, **once)
        name = partial(_name_of_the_copy, folder, board, options)
        show = partial(_show_result, terminal, board, name, time.monotonic(), stay)
        try:
            ending = repair_and_show(run, show, stay=stay)
        except typer.Exit:
            board.clear()
            terminal.say(
                "Stopped. What has arrived is kept, and the same command goes on from there."
            )
            raise
        raise ending


def _ticket_and_folder(first: str | None, second: str | None) -> tuple[str | None, Path]:
    """One word alone is the folder."""
    ticket, folder = (None, first) if second is None else (first, second)
    if not folder or looks_like_ticket(folder):
        raise InputError("name a folder, which comes after the ticket: mergecast join TICKET DIR")
    return ticket, Path(folder)


def _check_following(ticket: Ticket, flags: dict[str, bool]) -> None:
    if not ticket.is_lasting:
        raise InputError(NEEDS_A_LASTING_TICKET.format("--follow"))
    for flag in (flag for flag, is_given in flags.items() if is_given):
        raise InputError(f"--follow rules out {flag}: {_FOLLOWING[flag]}")


def _ask(
    terminal: Terminal, board: Board, manifest: Manifest, folder: Path, options: Options
) -> None:
    """Raises unless nothing would be lost, or the user agrees."""
    board.wait("comparing")
    changes = survey(manifest, folder, options).changes
    board.clear()
    if not (losses := [change for change in changes if change.action in _LOSSES]):
        return
    terminal.say(f"{folder} does not look like a copy of this share. Joining would", "bold yellow")
    for action, path in losses[:_MOST_LOSSES_NAMED]:
        terminal.say(f"  {_LOSSES[action]:<10}{path}")
    if len(losses) > _MOST_LOSSES_NAMED:
        terminal.say(f"  and {len(losses) - _MOST_LOSSES_NAMED:,} more, which --dry-run lists")
    if added := sum(change.action == "create" for change in changes):
        terminal.say(f"  {'add':<10}{counted(added, 'file')}")
    terminal.say("`mergecast undo` can put that back." if options.backup else "There is no backup.")
    if not terminal.asks("Go on?"):
        raise MergecastError("not joined; nothing was changed")


def _name_of_the_copy(folder: Path, board: Board, options: Options) -> str:
    if board.manifest and is_one_file(board.manifest):
        return str(folder / board.manifest.files[0].path)
    return f"The chosen part of {folder}" if options.only else str(folder)


def _show_result(
    terminal: Terminal,
    board: Board,
    name: Callable[[], str],
    began: float,
    stays: bool,
    repair: Repair,
) -> None:
    board.clear()
    show_missing(terminal, repair)
    if repair.complete:
        took = f"{time.monotonic() - began:,.1f} s"
        news = f"; received {amount(repair.bytes_received)} in {took}"
        if not repair.bytes_received:
            has_worked = repair.replaced or repair.pruned or repair.pieces_served
            news = "" if has_worked else "; nothing had to be sent"
        terminal.say(f"{name()} is whole and verified{news}.", "bold green")
    else:
        terminal.say(
            "Files that are not named here are verified. Joining again keeps what has arrived."
        )
    if way := way_sentence(repair):
        terminal.say(way)
    show_ending(terminal, repair)
    if stays:
        board.shows_members = True
        terminal.say("Serving later arrivals until Ctrl-C.")
