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
from mergecast.agents.disk.versions.store import Step
from mergecast.agents.disk.versions.transition import Scope
from mergecast.agents.driver import in_thread
from mergecast.agents.gate import Gate
from mergecast.agents.results import Update, Version
from mergecast.agents.sharing.access import network_for
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.editor import Editor, version_of
from mergecast.agents.versions.follower import causes_of
from mergecast.agents.versions.line import Line, line_to
from mergecast.agents.versions.memory import Memory
from mergecast.agents.versions.publication import Published
from mergecast.agents.versions.transfers import Transfers, apply_alone
from mergecast.protocol import InputError, Manifest, SwarmError
from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import Settings, slowdown
from mergecast.protocol.versions.notes import Posting

PATIENCE = 10.0
"""Seconds without headway, after which the data counts as lost."""

_OPTIONS = Options(in_place=False, at_once=True, stop_if_full=True)


@dataclass(frozen=True)
class Way:
    """To the members."""

    broker: Brokers | None
    interface: str | None
    common: Settings


def earlier_version(editor: Editor, number: int | bool) -> Published:
    """With True, the one before the newest."""
    if not (head := editor.publication.head()):
        raise InputError(
            f"{editor.folder} has not been published here, so it has no earlier version"
        )
    if number is True and head.version == 1:
        raise InputError("there is no version before version 1")
    wanted = head.version - 1 if number is True else number
    if not (isinstance(wanted, int) and (found := editor.publication.version(wanted))):
        known = editor.publication.numbers()
        raise InputError(
            f"version {quoted(wanted)} is not kept here, only {known[0]} to {known[-1]}"
        )
    if editor.publication.choices().follow_links:
        raise InputError(
            "--rollback would have to write through links, as --follow-links is in force"
        )
    return found


async def bring_to(
    editor: Editor, manifest: Manifest, name: str, way: Way, *, is_earlier: bool
) -> Version:
    """It is the caller's `turn`. The `name` says in errors what the manifest is."""
    latest, head, root = await in_thread(editor.latest), editor.sign(manifest), _root_of(editor)
    if latest and latest.head == head:
        return Version(head.version, head.time, manifest)
    step = Step(Baseline(editor.key.ticket.binding), scope=Scope.ALL, head=head)
    if latest and is_earlier:
        edited = await in_thread(
            lambda: changed_paths(root, Tree(latest.manifest), with_folders=False)
        )
        step = Step(Baseline(step.baseline.key, *latest), frozenset(edited), Scope.EDITS, head)
    update = None
    try:
        update = await apply_alone(root, manifest, step, _OPTIONS, editor.tell)
        if update.incomplete_files and not update.problems:
            update = await _recall(editor, manifest, step, way) or update
    finally:
        has_begun = await in_thread(lambda: _adopt(editor))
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
        editor.tell(Notice(f"unpublished edits are in the backup: {listed(list(update.edits), 4)}"))
    return replace(version_of(head, latest and latest.manifest, manifest), backup=update.backup)


async def end_any_rollback(editor: Editor) -> None:
    """Otherwise the next version would be a mixture of two."""
    root, key = _root_of(editor), editor.key.ticket.binding
    with root.opened() as fs:
        head = Baseline.latest_head(fs, key)
        if not (head and head.is_above(editor.publication.head())):
            return
        found, manifest = Baseline.of(fs, key), stored_manifest(fs, head.manifest)
    if found.applying and manifest:
        latest = await in_thread(editor.latest)
        baseline = replace(Baseline(key, *latest) if latest else Baseline(key), unsure=found.unsure)
        step = Step(baseline, scope=Scope.CHANGES, head=head)
        if not (update := await apply_alone(root, manifest, step, _OPTIONS, editor.tell)).applied:
            cause = listed(causes_of(update), 3)
            raise SwarmError(f"a rollback was cut short: {cause}; `mergecast undo` takes it back")
        editor.tell(Notice(f"a rollback had been cut short, and is now version {head.version}"))
    await in_thread(lambda: _adopt(editor))


def _adopt(editor: Editor) -> bool:
    """Publish what has gone into the folder. Return whether anything has begun to."""
    with suppress(InputError), _root_of(editor).opened(claim=True) as fs:
        found = Baseline.of(fs, editor.key.ticket.binding)
        if found.head and found.manifest and found.head.is_above(editor.publication.head()):
            editor.add(found.head, found.manifest)
        if not found.applying:
            fs.may_write = True
            discard_all(fs)
            tidy_up(fs)
        return bool(found.applying)
    return False


async def _recall(editor: Editor, manifest: Manifest, step: Step, way: Way) -> Update | None:
    """Ask the members for what their files and backups have of it."""
    if not (text := editor.publication.choices().ticket):
        return None
    ticket = Ticket.parse(text)
    network, memory = network_for(ticket, way.interface), Memory(editor.publication.home, ticket)
    async with AsyncExitStack() as stack:
        gate = stack.enter_context(Gate.on(network)) if way.common.offer else None
        line = await stack.enter_async_context(
            line_to(ticket, (), way.broker, network, memory, Posting(), editor.tell)
        )
        if not await line.until(lambda: _followers_on(line), PATIENCE):
            return None
        recall = editor.key.signer.recall(line.bulletin.run, manifest.digest)
        line.post(wants=manifest.digest, recall=recall)
        transfers = Transfers(line, _root_of(editor), way.common, gate, editor.tell)
        patience = PATIENCE * slowdown(len(line.bulletin.members))
        try:
            return await transfers.fetch(manifest, step, _OPTIONS, timeout=patience)
        except SwarmError as error:
            raise SwarmError(
                f"the data could not be had, and nothing was changed: {error}"
            ) from None


def _followers_on(line: Line) -> bool:
    return any(c.stays and c.entry and not c.entry.publishes for c in line.bulletin.members)


def _root_of(editor: Editor) -> Root:
    """A single file is put back within its folder."""
    return Root(Root.at(editor.folder, follow_links=False).folder)
