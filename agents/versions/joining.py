"""Joining by a lasting ticket: once, or for good."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.callbacks import Callback, call
from mergecast.agents.disk.fs import FileSystem, require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.versions.catalog import DEFAULT_KEEP
from mergecast.agents.disk.versions.switch import for_a_switch
from mergecast.agents.disk.versions.transition import Scope
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.gate import Gate
from mergecast.agents.network import Network
from mergecast.agents.results import Update
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.access import PATIENCE_OFFLINE, check_broker, network_for
from mergecast.agents.sharing.joiner import memory_of, ticket_for
from mergecast.agents.sharing.terms import settings_for
from mergecast.agents.sharing.ticket import NEEDS_A_LASTING_TICKET, Ticket
from mergecast.agents.versions.client import BulletinClient, client_of
from mergecast.agents.versions.follower import Follower, causes_of
from mergecast.agents.versions.record import BulletinRecord
from mergecast.agents.versions.replica import Replica
from mergecast.agents.versions.transfers import Transfers
from mergecast.broker.tasks import end_tasks, in_background
from mergecast.protocol import InputError, MergecastError, SwarmError
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import OWN_FOLDER
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, Settings
from mergecast.protocol.versions.duties import holders
from mergecast.protocol.versions.heads import Head
from mergecast.protocol.versions.notes import Posting

MOST_KEPT = 10_000

_ALONE_FOR = 3.0
"""Seconds after which a follower that has found no broker starts one."""
_RECORDS_PAUSE = 5.0
_FOLLOWED = f"{OWN_FOLDER}/followed-v1"


@dataclass(frozen=True)
class Joining:
    """The user's choices."""

    ticket: Ticket
    folder: Path
    id: str | None
    keep: int | None
    broker: Brokers | None
    network: Network
    options: Options
    common: Settings
    tell: EventHandler
    lock: ExitStack = field(default_factory=ExitStack)
    """A follower holds it."""


@public()
async def follow(
    ticket: str | None,
    folder: str | os.PathLike[str],
    *,
    on_update: Callback[int] = None,
    on_result: Callback[Update] = None,
    keep: int | None = None,
    id: str | None = None,  # noqa: A002
    broker: Brokers | None = None,
    interface: str | None = None,
    port: int | None = None,
    advertise: str | None = None,
    exclude: Iterable[str] = (),
    only: Iterable[str] | None = None,
    rate: float | str | None = None,
    via: str = "auto",
    timeout: float | None = None,
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    on_event: EventHandler | None = None,
) -> NoReturn:
    """Keep `folder` at the newest version of a lasting `ticket`, until this is cancelled.

    `on_result` gets the `Update` of each version that this call puts in. `on_update` gets the
    number of each that has gone in, even if the program was killed just then, and the next one
    waits for it. A `MergecastError` from it is shown in `status`. Either may be `async`.
    The backups of the last `keep` versions stay. All else is as in `join`.
    """
    require_posix()
    location, tell = Path(folder), on_event or (lambda _: None)
    if not (parsed := ticket_for(location, ticket)).is_lasting:
        raise InputError(NEEDS_A_LASTING_TICKET.format("--follow"))
    options = Options(exclude=Exclusions(exclude), only=stored.selection_for(location, only))
    common = settings_for(parsed.secret, id, rate, timeout, peer_timeout, via)()
    network = network_for(parsed, interface, port, advertise)
    joining = Joining(parsed, location, id, keep, broker, network, options, common, tell)
    async with (
        _joined(joining, on_result, stays=True) as (client, replica, transfers, gate),
        in_background(_stand_by(client, replica, gate, joining)),
    ):
        await Follower(client, replica, transfers, tell, on_result, on_update).run()
    raise AssertionError("following ends only by cancellation")


async def join_once(joining: Joining, timeout: float | None, on_update: Callback[int]) -> Update:
    """Hash the whole folder, and bring it to the newest version that any member knows of."""
    _check_options(joining.options)
    joining.network.patience = 0 if timeout else PATIENCE_OFFLINE
    async with _joined(joining, None, stays=False) as (client, replica, transfers, gate):
        try:
            await client.meet(timeout)
        except MergecastError as error:
            if not (held := replica.baseline.head):
                raise
            raise type(error)(
                f"{error}. {joining.folder} stays at version {held.version}"
            ) from None
        client.note_hosts()
        client.meeting.volunteer(client.bulletin.run, gate)
        with FileSystem.at(joining.folder, claim=True):
            _remember(joining, client)
        if not client.bulletin.head:
            raise SwarmError(
                "the members that are on have no version yet, and the publisher is off"
            )
        update = None
        try:
            update = await _fetch_newest(client, replica, transfers)
        finally:
            if replica.edited or (update and not update.applied):
                await in_thread(replica.look)
            causes = causes_of(update) if update else []
            client.post_entry(replica.baseline.head, replica.edited, [*replica.problems, *causes])
        client.post(wants=None, activity="updating" if on_update else "idle")
        if update.applied and replica.is_update_due and on_update:
            head = replica.baseline.head
            await call(on_update, update.version)
            replica.note_update_done(head)
        return update


async def _fetch_newest(client: BulletinClient, replica: Replica, transfers: Transfers) -> Update:
    """Once there is a newer version, nobody may be left to serve the one that was begun."""

    async def superseded(head: Head) -> None:
        bulletin = client.bulletin
        await client.until(
            lambda: (
                bulletin.head
                and bulletin.head != head
                and holders(bulletin, bulletin.head.manifest)
            )
        )

    while True:
        head = client.bulletin.head
        assert head
        fetching = asyncio.create_task(_fetch(client, replica, transfers, head))
        waiting = asyncio.create_task(superseded(head))
        try:
            await asyncio.wait([fetching, waiting], return_when=asyncio.FIRST_COMPLETED)
            if fetching.done():
                return fetching.result()
            waiting.result()
        finally:
            await end_tasks([fetching, waiting])


async def _fetch(
    client: BulletinClient, replica: Replica, transfers: Transfers, head: Head
) -> Update:
    if holders(client.bulletin, head.manifest):
        client.post(wants=head.manifest, activity="fetching")
        return await replica.fetch(transfers, head, Scope.ALL)
    if update := await replica.apply_alone(head, Scope.ALL):
        return replace(update, publisher_reached=client.bulletin.is_vouched(head.version))
    raise SwarmError(f"version {head.version} is the newest, but no member that is on has it")


def _check_options(options: Options) -> None:
    if not options.backup:
        raise InputError("versions need their backups; in place of --no-backup, give --keep 0")
    if options.in_place:
        raise InputError("a version goes in all at once, which rules out --in-place")


@asynccontextmanager
async def _joined(
    joining: Joining, on_result: Callback[Update], *, stays: bool
) -> AsyncIterator[tuple[BulletinClient, Replica, Transfers, Gate | None]]:
    """A switch that a kill has cut short is ended before anything else."""
    ticket, folder, network, tell = joining.ticket, joining.folder, joining.network, joining.tell
    check_broker(ticket, joining.broker)
    keep = joining.keep
    if keep is not None and not (isinstance(keep, int) and 0 <= keep <= MOST_KEPT):
        raise InputError(f"--keep takes 0 to {MOST_KEPT:,} versions, not {quoted(keep)}")
    record, earlier = BulletinRecord(folder, ticket), memory_of(folder, ticket)
    record.choose(joining.id, keep)
    options = replace(for_a_switch(joining.options), keeps_manifest=False)
    keep = DEFAULT_KEEP if record.keep is None else record.keep
    replica = Replica(folder, ticket.binding, options, keep, tell)
    async with AsyncExitStack() as stack:
        if stays:
            stack.enter_context(joining.lock).enter_context(_following(folder, ""))
            _remember(joining, None)
        elif not earlier and stored.recall_ticket(folder):
            # That follower would serve the new versions to all who have its ticket.
            stack.enter_context(_following(folder, " by another ticket; stop it first"))
        needs_gate = joining.common.offer or network.port
        gate = stack.enter_context(Gate.on(network)) if needs_gate else None
        await in_thread(replica.refresh)
        if (update := await replica.end_any_switch()) and update.applied:
            tell(Notice(f"version {update.version} had been cut short, and is now in"))
            await call(on_result, update)
        for head in (replica.baseline.head, replica.baseline.applying, replica.baseline.undone):
            record.note_head(head)
        posting, hints = (
            Posting(entry=record.blank_entry(folder), stays=stays),
            earlier.hosts if earlier else (),
        )
        client = await stack.enter_async_context(
            client_of(ticket, hints, joining.broker, network, record, posting, tell)
        )
        client.post_entry(replica.baseline.head, (), replica.problems)
        yield client, replica, Transfers(client, replica.root, joining.common, gate, tell), gate


@contextmanager
def _following(folder: Path, advice: str) -> Iterator[None]:
    """This lock is not the folder's own, which an idle follower leaves to `join` and `undo`."""
    with FileSystem.at(folder, claim=not folder.exists()) as fs:
        fs.may_write = True
        try:
            fs.make_private(_FOLLOWED)
        except OSError as error:
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    with ExitStack() as stack:
        try:
            stack.enter_context(FileSystem.at(folder / _FOLLOWED, claim=True))
        except InputError:
            raise InputError(f"another run is already following into {folder}{advice}") from None
        yield


def _remember(joining: Joining, client: BulletinClient | None) -> None:
    folder, earlier = joining.folder, memory_of(joining.folder, joining.ticket)
    hosts = earlier.hosts if earlier else []
    if client:
        hosts = [each.host for each in client.meeting.endpoints.ranked()]
    try:
        record = stored.Memory(joining.ticket, hosts)
        if record != earlier and not stored.record_ticket(folder, record) and not earlier:
            joining.tell(Notice(stored.not_private(folder)))
        if not (client and client.bulletin.posting.stays):
            stored.record_selection(folder, joining.options.only)
    except OSError as error:
        raise SwarmError(f"the folder cannot remember its ticket: {error.strerror}") from None


async def _restore_any_records(client: BulletinClient, joining: Joining) -> None:
    """A folder that was removed fills up again, and the next start has to find its ticket."""
    folder = joining.folder
    if await in_thread(lambda: folder.is_dir() and not os.path.lexists(folder / _FOLLOWED)):
        joining.lock.close()
        joining.lock.enter_context(_following(joining.folder, ""))
        _remember(joining, None)
        client.record.choose(client.record.id, client.record.keep)
        client.save()


async def _stand_by(
    client: BulletinClient, replica: Replica, gate: Gate | None, joining: Joining
) -> None:
    """Say why nobody is found, be ready to run the broker, and remember where the others are."""
    with suppress(MergecastError):
        await client.until(lambda: client.bulletin.has_met_all, _ALONE_FOR)
        if not (client.bulletin.members or replica.baseline.head):
            try:
                await client.meet(None)
            except MergecastError as error:
                joining.tell(Notice(f"still waiting: {error}"))
                await client.until(lambda: client.bulletin.members)
        client.note_hosts()
        client.meeting.volunteer(client.bulletin.run, gate)
    known = None
    while True:
        with suppress(MergecastError):
            await _restore_any_records(client, joining)
        if known != (known := client.meeting.endpoints.ranked()):
            with suppress(MergecastError):
                await in_thread(partial(_remember, joining, client))
        await asyncio.sleep(_RECORDS_PAUSE)
