"""A follower's folder: which version it holds, what the user has edited, and how it is updated."""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.changes import changed_paths
from mergecast.agents.disk.scan.last_manifest import recall_manifest
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.tree import Tree, subset_of
from mergecast.agents.disk.versions import baseline as records
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.catalog import expire
from mergecast.agents.disk.versions.store import Assignment
from mergecast.agents.disk.versions.transition import Scope
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.results import Update
from mergecast.agents.versions.transfers import Transfers, apply_alone
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.versions.heads import Head


class Replica:
    """Other runs and `undo` may change the folder whenever this one is not at work in it."""

    def __init__(
        self, folder: Path, key: bytes, options: Options, keep: int, tell: EventHandler
    ) -> None:
        self.baseline, self.edited = Baseline(key), list[str]()
        self.is_update_due = False
        """A version has gone in, and the user's command has yet to run to its end."""
        self.look_time = 0.0
        """The seconds of processor time that the last look for edits took."""
        self.root, self._options, self._keep, self._tell = Root(folder), options, keep, tell
        self._state: object = ()

    @property
    def problems(self) -> list[str]:
        if head := self.baseline.applying:
            return [f"version {head.version} is only partly in"]
        head = self.baseline.undone
        return [f"version {head.version} was undone here"] if head else []

    def needs(self, head: Head | None) -> bool:
        baseline = self.baseline
        if not head or (baseline.undone and not head.is_above(baseline.undone)):
            return False
        if any(each and each.is_above(head) for each in (baseline.head, baseline.applying)):
            return False  # Another run has heard of a later one.
        return not baseline.is_at(head, self._options.only)

    def refresh(self, known: Manifest | None = None) -> bool:
        """Return whether the folder's records had changed."""
        before = self._state
        try:
            with self.root.opened() as fs:
                if (state := records.state_of(fs)) != before:
                    self.baseline = Baseline.of(
                        fs, self.baseline.key, known or self.baseline.manifest
                    )
                    self.is_update_due = records.is_update_due(fs) and not self.baseline.applying
        except (InputError, OSError):
            state, self.baseline = None, Baseline(self.baseline.key)
        self._state = state
        return state != before

    def look(self) -> None:
        """By sizes and times alone."""
        began, manifest, only = time.thread_time(), self.baseline.manifest, self.baseline.only
        if manifest and only:
            manifest = subset_of(
                manifest, lambda path, is_folder: only.covers(path, is_folder=is_folder)
            )
        paths = changed_paths(self.root, Tree(manifest), with_folders=False) if manifest else []
        half_done = self.baseline.unsure if self.baseline.applying else frozenset()
        self.edited = [path for path in paths if path not in half_done]
        self.look_time = time.thread_time() - began

    async def end_any_switch(self) -> Update | None:
        """That needs no network, as its data was all there before it began."""
        head = self.baseline.applying
        return await self.apply_alone(head, Scope.CHANGES) if head else None

    async def apply_alone(self, head: Head, scope: Scope) -> Update | None:
        """None if the folder does not have the manifest."""
        manifest, _ = await in_thread(lambda: self._what_is_known(head.manifest))
        if isinstance(manifest, str):
            return None
        try:
            assignment = self._assignment(head, scope)
            update = await apply_alone(self.root, manifest, assignment, self._options, self._tell)
        finally:
            await self._take_stock(manifest)
        return _less_a_discarded_backup(update)

    async def fetch(self, transfers: Transfers, head: Head, scope: Scope) -> Update:
        subject, earlier = await in_thread(lambda: self._what_is_known(head.manifest))
        try:
            assignment = self._assignment(head, scope)
            update = await transfers.fetch(subject, assignment, self._options, **earlier)
        except BaseException:  # No result will name the edits, as when the next version has come.
            if (switch := transfers.store and transfers.store.switch) and switch.own:
                self._tell(Notice(f"your edits are in the backup: {listed(sorted(switch.own))}"))
            raise
        finally:
            store, transfers.store = transfers.store, None
            await self._take_stock(store.manifest if store and store.switch else None)
        return _less_a_discarded_backup(update)

    async def serve(self, transfers: Transfers, digest: str) -> None:
        subject, earlier = await in_thread(lambda: self._what_is_known(digest))
        await in_thread(self.look)
        try:
            assignment = Assignment(self.baseline, frozenset(self.edited))
            await transfers.serve(subject, assignment, **earlier)
        finally:
            transfers.store = None

    @property
    def has_other_records(self) -> bool:
        with suppress(InputError), self.root.opened() as fs:
            return records.state_of(fs) != self._state
        return self._state is not None

    def note_update_done(self, head: Head | None, *, has_failed: bool = False) -> None:
        """One that has failed is due again at the next start."""
        self.is_update_due = self.is_update_due and self.baseline.head != head
        if has_failed:
            return
        with suppress(InputError, OSError), self.root.opened() as fs:
            fs.may_write = True
            records.note_update_done(fs, self.baseline.key, head)

    def _assignment(self, head: Head, scope: Scope) -> Assignment:
        return Assignment(self.baseline, frozenset(self.edited), scope, head)

    def _what_is_known(self, digest: str) -> tuple[Manifest | str, dict[str, Any]]:
        """The manifest if the folder has it, or else its digest and the terms for fetching it."""
        self.refresh()
        head, manifest = self.baseline.undone or self.baseline.head, self.baseline.manifest
        if manifest and manifest.digest == digest:
            return manifest, {}
        with suppress(InputError), self.root.opened() as fs:
            if found := records.stored_manifest(fs, digest):
                return found, {}
            if head:
                text = records.stored_text(fs, head.manifest)
                parsed = None if self.baseline.undone else manifest
                return digest, {"earlier_manifest": text, "earlier_parsed": parsed}
        return digest, {"earlier_manifest": recall_manifest(self.root.folder).text}

    async def _take_stock(self, manifest: Manifest | None) -> None:
        try:
            await in_thread(lambda: self._tidy_up(manifest))
        except OSError as error:
            self._tell(Notice(f"cannot remove an old backup: {error.strerror}"))

    def _tidy_up(self, manifest: Manifest | None) -> None:
        if self.refresh(manifest) and self.edited:
            self.look()
        if self.baseline.applying:
            return
        with suppress(InputError), self.root.opened(claim=True) as fs:
            fs.may_write = True
            expire(fs, self._keep)


def _less_a_discarded_backup(update: Update) -> Update:
    return update if update.backup and update.backup.exists() else replace(update, backup=None)
