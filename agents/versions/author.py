"""Making the next version of a folder. Whichever run does so tells the one that serves."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

from mergecast.agents.callbacks import Callback, call
from mergecast.agents.disk.scan.earlier import Earlier
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.versions.difference import difference, files_among
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.results import Version
from mergecast.agents.sharing.founding import described
from mergecast.agents.versions.publication import Key, Publication, SignedManifest
from mergecast.agents.versions.record import BulletinRecord
from mergecast.protocol import Manifest, MergecastError
from mergecast.protocol.versions.heads import Head
from mergecast.protocol.wording import counted


class Author:
    def __init__(
        self, folder: Path, publication: Publication, key: Key, tell: EventHandler
    ) -> None:
        self.folder, self.publication, self.key, self.tell = folder, publication, key, tell
        self._latest: SignedManifest | None = None

    def latest(self) -> SignedManifest | None:
        head = self.publication.head()
        if not (self._latest and self._latest.head == head):
            self._latest = self.publication.version(head.version, self._latest) if head else None
        return self._latest

    def highest(self) -> Head | None:
        """The members may know of a higher one, if the key was used elsewhere."""
        return self.record().head

    def record(self) -> BulletinRecord:
        record = BulletinRecord(self.publication.home, self.key.ticket)
        record.note_head(self.publication.head())
        return record

    def sign(self, manifest: Manifest) -> Head:
        highest = self.highest()
        if highest and highest.manifest == manifest.digest:
            return highest
        number = highest.version + 1 if highest else 1
        return self.key.signer.head(number, max(0, int(time.time())), manifest.digest)

    def add(self, head: Head, manifest: Manifest) -> None:
        self.publication.add(head, manifest)
        self._latest = SignedManifest(head, manifest)
        self.publication.notify()

    async def next_version(
        self,
        chosen: Mapping[str, object],
        confirm: Callback[Version],
        is_quiet: Callable[[], bool] = lambda: True,
    ) -> Version:
        """It is the caller's `turn`. The folder has to have been quiet while it was read.

        What is `chosen` is remembered only if it is not refused.
        """
        publication = self.publication
        choices = publication.choices().model_copy(update=chosen)
        latest = await in_thread(self.latest)
        old = latest and latest.manifest
        earlier = Earlier(old, publication.stamps())
        new = await described(
            self.folder, choices.exclude, choices.follow_links, self.tell, earlier
        )
        if not is_quiet():
            raise MergecastError(f"not published: {self.folder} is still changing")
        head = await in_thread(lambda: self.sign(new))
        version = await in_thread(lambda: version_of(head, old, new))
        if latest and latest.head == self.highest() and not _differs(latest.manifest, new, version):
            version = Version(latest.head.version, latest.head.time, latest.manifest)
        elif not old and not (new.files or any(Tree(new).links())) and head.version > 1:
            raise MergecastError(f"not published: {self.folder} is empty; is its disk mounted?")
        else:
            await get_consent(old, version, confirm)
        publication.choose(**chosen)
        if version.is_new:
            await in_thread(lambda: self.add(head, new))
        await in_thread(lambda: publication.save_stamps(earlier.stamps_for(new)))
        return version


def version_of(head: Head, old: Manifest | None, new: Manifest) -> Version:
    found = difference(old, new)
    return Version(
        head.version,
        head.time,
        new,
        is_new=True,
        added=tuple(files_among(found.added, new)),
        changed=tuple(files_among(found.changed | found.touched, new)),
        withdrawn=tuple(files_among(found.withdrawn, old)),
    )


async def get_consent(old: Manifest | None, version: Version, confirm: Callback[Version]) -> None:
    if old and _withdraws_most(old, version) and not await call(confirm, version):
        files = f"{len(version.withdrawn):,} of {counted(_count(old), 'file')}"
        raise MergecastError(f"not published, as it would withdraw {files}; --yes allows that")


def _withdraws_most(old: Manifest, version: Version) -> bool:
    """A file that has only moved is not lost to anybody."""
    if 2 * len(version.withdrawn) <= _count(old):
        return False
    kept, gone = {file.hashes for file in version.manifest.files}, set(version.withdrawn)
    moved = sum(file.path in gone and file.hashes in kept for file in old.files)
    return 2 * (len(gone) - moved) > _count(old)


def _differs(old: Manifest, new: Manifest, version: Version) -> bool:
    """A folder's time moves with any passing file, such as an editor's, and so does not count."""
    if version.added or version.changed or version.withdrawn:
        return True
    folders = [[each._replace(mtime=None) for each in Tree(m).folders()] for m in (old, new)]
    return folders[0] != folders[1]


def _count(manifest: Manifest) -> int:
    return len(manifest.files) + sum(1 for _ in Tree(manifest).links())
