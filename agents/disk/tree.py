"""What a folder should hold. Both versions of a manifest become one kind of entry here, and
only the code that makes a manifest asks for its version elsewhere."""

import re
import stat
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

from mergecast.agents.disk.fs import way_to
from mergecast.protocol import Manifest
from mergecast.protocol.folders.entries import FileV2
from mergecast.protocol.folders.manifest import ManifestV2, folder_paths

HashFunction: TypeAlias = Callable[[bytes], str]

HASHES: dict[str, HashFunction] = {"sha256": Manifest.hash_of, "blake3": ManifestV2.hash_of}

ALL_ELSE = "*"
"""The one pattern in the manifest of a single file. It makes earlier releases prune nothing."""


class Entry(NamedTuple):
    """A file, a folder or a link. What is None is not the manifest's business."""

    path: str
    kind: int
    mode: int | None = None
    mtime: int | None = None
    size: int = 0
    hashes: tuple[str, ...] = ()
    is_executable: bool = False
    target: str = ""
    anchors: str = ""


class Policy(NamedTuple):
    """What follows from a manifest's version, besides its entries."""

    hash_name: str
    lists_everything: bool
    """Links are listed too, so what is not listed is known to be foreign. It may be searched for
    pieces, moved out of the way and pruned. Otherwise a thing in the way is bad input."""
    keeps_ranges: bool
    """A backup may hold parts of files, and not only whole ones."""


POLICIES = {
    1: Policy("sha256", lists_everything=False, keeps_ranges=False),
    2: Policy("blake3", lists_everything=True, keeps_ranges=True),
}


class Tree:
    """Entries are made on demand, as there may be half a million."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.digest, self.piece_size = manifest.digest, manifest.piece_size
        self.policy, self.file_count = POLICIES[manifest.version], len(manifest.files)
        self.exclude = manifest.exclude if isinstance(manifest, ManifestV2) else ()
        self.is_one_file = is_one_file(manifest)
        if self.is_one_file:  # What is in that file's way is displaced, as anywhere.
            self.exclude = (ALL_ELSE, f"!{pattern_for(self.path(0))}")
        self.file = lru_cache(1)(self._file)  # All parts ask for the file at hand, in turn.

    def path(self, number: int) -> str:
        return self._manifest.files[number].path

    def _file(self, number: int) -> Entry:
        file = self._manifest.files[number]
        contents = file.size, file.hashes, file.executable
        if isinstance(file, FileV2):
            stamp = file.mode, file.mtime_ns
            return Entry(file.path, stat.S_IFREG, *stamp, *contents, anchors=file.anchors)
        return Entry(file.path, stat.S_IFREG, None, None, *contents)

    def files(self) -> Iterator[Entry]:
        return map(self._file, range(self.file_count))

    def folders(self) -> Iterator[Entry]:
        """The top comes first. A single file leaves it as it is."""
        if self.is_one_file:
            yield Entry("", stat.S_IFDIR)
        elif isinstance(manifest := self._manifest, ManifestV2):
            yield Entry("", stat.S_IFDIR, manifest.top.mode, manifest.top.mtime_ns)
            for each in manifest.folders:
                yield Entry(each.path, stat.S_IFDIR, each.mode, each.mtime_ns)
        else:
            yield from (Entry(path, stat.S_IFDIR) for path in ("", *manifest.folders))

    def links(self) -> Iterator[Entry]:
        for link in self._manifest.links if isinstance(self._manifest, ManifestV2) else ():
            yield Entry(link.path, stat.S_IFLNK, mtime=link.mtime_ns, target=link.target)

    def entries(self) -> Iterator[Entry]:
        for kind in (self.folders, self.files, self.links):
            yield from kind()

    @cached_property
    def kinds(self) -> dict[str, int]:
        """By path."""
        return {entry.path: entry.kind for entry in self.entries()}

    def hash_of(self, piece: bytes) -> str:
        return self._manifest.hash_of(piece)

    def hash_of_zeros(self, length: int) -> str:
        return hash_of_zeros(self.policy.hash_name, length)


def is_one_file(manifest: Manifest) -> bool:
    if not isinstance(manifest, ManifestV2) or manifest.exclude != (ALL_ELSE,):
        return False
    return len(manifest.files) == 1 and not (manifest.folders or manifest.links)


def pattern_for(path: str) -> str:
    """One that fits just this path."""
    return "/" + re.sub(r"[][*?\\ ]", r"\\\g<0>", path)


def subset_of(manifest: Manifest, selects: Callable[[str, bool], bool]) -> Manifest:
    """With the folders on the way to it. `selects` gets a path, and whether it is a folder."""
    files = tuple(file for file in manifest.files if selects(file.path, False))
    all_links = manifest.links if isinstance(manifest, ManifestV2) else ()
    links = tuple(link for link in all_links if selects(link.path, False))
    paths = [*(file.path for file in files), *(link.path for link in links)]
    folders = {path for path in folder_paths(manifest) if selects(path, True)}
    folders.update([above for path in (*paths, *folders) for above in way_to(path)])
    pairs = zip(manifest.folders, folder_paths(manifest), strict=True)
    lists = {"files": files, "folders": tuple(each for each, path in pairs if path in folders)}
    return manifest.model_copy(update=lists | ({"links": links} if all_links else {}))


def overlaid(manifest: Manifest, part: Manifest, without: set[str]) -> Manifest | None:
    """With the entries of the `part` in place of its own. None if the two do not go together."""
    if not (isinstance(manifest, ManifestV2) and isinstance(part, ManifestV2)):
        return None
    gone, fields = without | Tree(part).kinds.keys(), dict(part)
    for name in ("folders", "files", "links"):
        kept = [each for each in getattr(manifest, name) if each.path not in gone]
        fields[name] = tuple(sorted([*kept, *fields[name]], key=lambda each: each.path))
    return ManifestV2.model_construct(**fields) if part.piece_size == manifest.piece_size else None


@lru_cache(8)
def hash_of_zeros(hash_name: str, length: int) -> str:
    return HASHES[hash_name](bytes(length))


def short(hash_: str) -> int:
    """The start of a hash. It is meant to show edits, and need not withstand forgery."""
    return int(hash_[:8] or "0", 16)
