"""Publishing a manifest that the publisher's folder does not match, such as an earlier version's.

The folder is brought to it first, as a follower's would be. Only then is the head passed on, so if
the data cannot be had, nothing has changed anywhere.
"""

from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace

from mergecast.agents.api import Brokers
from mergecast.agents.disk.fs.copying import tidy_up
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.drafts import discard_all
from mergecast.agents.disk.scan.changes import changed_paths
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.versions.baseline import Baseline, stored_manifest
from mergecast.agents.disk.versions.store import Assignment
from mergecast.agents.disk.versions.switch import for_a_switch
from mergecast.agents.disk.versions.transition import Scope
from mergecast.agents.driver import in_thread
from mergecast.agents.gate import Gate
from mergecast.agents.results import Update, Version
from mergecast.agents.sharing.access import network_for
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.author import Author, version_of
from mergecast.agents.versions.client import BulletinClient, client_of
from mergecast.agents.versions.follower import causes_of
from mergecast.agents.versions.publication import SignedManifest
from mergecast.agents.versions.transfers import Transfers, apply_alone
from mergecast.protocol import InputError, Manifest, SwarmError
from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import Settings, slowdown
from mergecast.protocol.versions.notes import Posting

PATIENCE = 10.0
"""Seconds without headway, after which the data counts as lost."""

_OPTIONS = for_a_switch(Options())


@dataclass(frozen=True)
class WayToMembers:
    """To the members."""

    broker: Brokers | None
    interface: str | None
    common: Settings


def earlier_version(author: Author, number: int | bool) -> SignedManifest:
    """With True, the one before the newest."""
    if not (head := author.publication.head()):
        raise InputError(
            f"{author.folder} has not been published here, so it has no earlier version"
        )
    if number is True and head.version == 1:
        raise InputError("there is no version before version 1")
    wanted = head.version - 1 if number is True else number
    if not (isinstance(wanted, int) and (found := author.publication.version(wanted))):
        known = author.publication.numbers()
        raise InputError(
            f"version {quoted(wanted)} is not kept here, only {known[0]} to {known[-1]}"
        )
    if author.publication.choices().follow_links:
        raise InputError(
            "--rollback would have to write through links, as --follow-links is in force"
        )
    return found


async def bring_to(
    author: Author, manifest: Manifest, name: str, route: WayToMembers, *, is_earlier: bool
) -> Version:
    """It is the caller's `turn`. The `name` says in errors what the manifest is."""
    latest, head, root = await in_thread(author.latest), author.sign(manifest), _root_of(author)
    if latest and latest.head == head:
        return Version(head.version, head.time, manifest)
    assignment = Assignment(Baseline(author.key.ticket.binding), scope=Scope.ALL, head=head)
    if latest and is_earlier:
        edited = await in_thread(
            lambda: changed_paths(root, Tree(latest.manifest), with_folders=False)
        )
        assignment = Assignment(
            Baseline(assignment.baseline.key, *latest), frozenset(edited), Scope.EDITS, head
        )
    update = None
    try:
        update = await apply_alone(root, manifest, assignment, _OPTIONS, author.tell)
        if update.incomplete_files and not update.problems:
            update = await _recall(author, manifest, assignment, route) or update
    finally:
        has_begun = await in_thread(lambda: _adopt(author))
    if not update.applied:
        lacking = listed(list(update.incomplete_files), 4)
        cause = (
            listed(causes_of(update), 3)
            if update.problems
            else f"no member that is on has {lacking}"
        )
        outcome = "`mergecast publish` tries to end that" if has_begun else "nothing was changed"
        raise SwarmError(f"cannot publish {name}: {cause}; {outcome}")
    if update.edits:
        author.tell(Notice(f"unpublished edits are in the backup: {listed(list(update.edits), 4)}"))
    return replace(version_of(head, latest and latest.manifest, manifest), backup=update.backup)


async def end_any_rollback(author: Author) -> Version | None:
    """Return the version that it makes. Otherwise the next would be a mixture of two."""
    root, key = _root_of(author), author.key.ticket.binding
    with root.opened() as fs:
        head = Baseline.latest_head(fs, key)
        if not (head and head.is_above(author.publication.head())):
            return None
        found, manifest = Baseline.of(fs, key), stored_manifest(fs, head.manifest)
    latest = await in_thread(author.latest)
    if found.applying and manifest:
        baseline = replace(Baseline(key, *latest) if latest else Baseline(key), unsure=found.unsure)
        assignment = Assignment(baseline, scope=Scope.CHANGES, head=head)
        if not (
            update := await apply_alone(root, manifest, assignment, _OPTIONS, author.tell)
        ).applied:
            cause = listed(causes_of(update), 3)
            raise SwarmError(f"a rollback was cut short: {cause}; `mergecast undo` takes it back")
        author.tell(Notice(f"a rollback had been cut short, and is now version {head.version}"))
    await in_thread(lambda: _adopt(author))
    if manifest and author.publication.head() == head:
        return version_of(head, latest and latest.manifest, manifest)
    return None


def _adopt(author: Author) -> bool:
    """Publish what has gone into the folder. Return whether anything has begun to."""
    with suppress(InputError), _root_of(author).opened(claim=True) as fs:
        found = Baseline.of(fs, author.key.ticket.binding)
        if found.head and found.manifest and found.head.is_above(author.publication.head()):
            author.add(found.head, found.manifest)
        if not found.applying:
            fs.may_write = True
            discard_all(fs)
            tidy_up(fs)
        return bool(found.applying)
    return False


async def _recall(
    author: Author, manifest: Manifest, assignment: Assignment, route: WayToMembers
) -> Update | None:
    """Ask the members for what their files and backups have of it."""
    if not (text := author.publication.choices().ticket):
        return None
    ticket = Ticket.parse(text)
    network, record = network_for(ticket, route.interface), author.record()
    async with AsyncExitStack() as stack:
        gate = stack.enter_context(Gate.on(network)) if route.common.offer else None
        client = await stack.enter_async_context(
            client_of(ticket, (), route.broker, network, record, Posting(), author.tell)
        )
        if not await client.until(lambda: _followers_on(client), PATIENCE):
            return None
        recall = author.key.signer.recall(
            client.bulletin.run, manifest.digest, client.bulletin.highest
        )
        client.post(wants=manifest.digest, recall=recall)
        transfers = Transfers(client, _root_of(author), route.common, gate, author.tell)
        patience = PATIENCE * slowdown(len(client.bulletin.members))
        try:
            return await transfers.fetch(manifest, assignment, _OPTIONS, timeout=patience)
        except SwarmError as error:
            raise SwarmError(
                f"the data could not be had, and nothing was changed: {error}"
            ) from None


def _followers_on(client: BulletinClient) -> bool:
    return any(c.stays and c.entry and not c.entry.publishes for c in client.bulletin.members)


def _root_of(author: Author) -> Root:
    """A single file is put back within its folder."""
    return Root(Root.at(author.folder, follow_links=False).folder)
