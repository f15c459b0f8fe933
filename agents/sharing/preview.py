"""What joining would change in a folder."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.dry_run import Change, Survey, survey
from mergecast.agents.disk.scan.exclusions import Exclusions, Selection
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.joiner import fetch_manifest, ticket_for
from mergecast.agents.sharing.ticket import Ticket
from mergecast.protocol import InputError, Manifest


@public()
async def dry_run(
    source: str | Manifest | None,
    folder: str | os.PathLike[str],
    *,
    backup: bool = True,
    prune: bool = False,
    exclude: Iterable[str] = (),
    only: Iterable[str] | None = None,
    quick: bool = False,
    broker: Brokers | None = None,
    interface: str | None = None,
    timeout: float | None = None,
    on_event: EventHandler | None = None,
) -> Survey:
    """Say what `join` would do with this ticket, or `repair` with this manifest. Change nothing."""
    location = Path(folder)
    options = Options(backup, prune, quick, Exclusions(exclude))
    if isinstance(source, Manifest):
        options = replace(options, only=Selection.of(only or ()))
        return await in_thread(partial(survey, source, location, options))
    if not isinstance(source, str | None):
        raise InputError(f"a dry run takes a ticket or a Manifest, not {type(source).__name__}")
    ticket = ticket_for(location, source)
    options = replace(options, only=stored.selection_for(location, only))
    options.check()
    tell = on_event or (lambda _: None)
    manifest = await fetch_manifest(ticket, location, broker, interface, timeout, tell)
    return await in_thread(partial(survey_joining, ticket, manifest, location, options))


def survey_joining(ticket: Ticket, manifest: Manifest, folder: Path, options: Options) -> Survey:
    """A new version also withdraws what the folder's last one had."""
    found = survey(manifest, folder, options)
    if not (ticket.is_lasting and folder.is_dir()) or options.prune:
        return found
    from mergecast.agents.disk.versions.transition import withdrawals_in  # Shares need none of it.

    going = withdrawals_in(folder, ticket.binding, manifest, options)
    return replace(found, changes=[*found.changes, *(Change("withdraw", path) for path in going)])
