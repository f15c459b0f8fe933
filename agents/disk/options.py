"""What the user has asked of a repair."""

import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from mergecast.agents.disk.scan.exclusions import Exclusions, Selection
from mergecast.agents.disk.tree import POLICIES, Tree, is_one_file, subset_of
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import listed, quoted

_MOST_NAMED = 4


@dataclass(frozen=True)
class Options:
    backup: bool = True
    prune: bool = False
    quick: bool = False
    exclude: Exclusions = field(default_factory=Exclusions)
    in_place: bool = True
    """Data may replace a file's bytes before all of that file has come."""
    stop_if_full: bool = False
    """Without space, fail at once. Otherwise serve the others first, who may count on us."""
    only: Selection | None = None
    keeps_manifest: bool = False
    """The folder keeps it, for the next join."""
    at_once: bool = False
    """No file changes until the data of all is there."""

    def selects(self, path: str, is_folder: bool = False) -> bool:
        return not self.only or self.only.covers(path, is_folder=is_folder)

    def for_manifest(self, manifest: Manifest) -> Self:
        """A folder's choice among the paths of another share does not keep one file out of it."""
        return replace(self, only=None) if is_one_file(manifest) else self

    def subset_of(self, manifest: Manifest) -> Manifest:
        if not self.only:
            return manifest
        subset = subset_of(manifest, self.selects)
        if not any(entry.path for entry in Tree(subset).entries()):
            raise InputError(f"{_fits_nothing(self.only.patterns)}; --only '*' takes them all")
        return subset

    def warnings(self, manifest: Manifest) -> Iterator[str]:
        """Of patterns that are unlikely to do what the user meant."""
        files = (file.path for file in manifest.files) if self.exclude.patterns else ()
        if paths := [
            p for p in files if self.exclude.covers(p, is_folder=False) and self.selects(p)
        ]:
            yield (
                f"--exclude does not keep out listed files, such as {listed(paths, _MOST_NAMED)}; "
                "to do that, give --only '*' and then --only '!PATTERN'"
            )
        patterns = self.only.patterns if self.only else ()
        if idle := [each for each in patterns if each[:1] != "!" and not _fits_any(each, manifest)]:
            yield _fits_nothing(idle)

    def check(self, manifest: Manifest | str | None = None) -> None:
        if self.prune and not self.backup:
            raise InputError("--prune moves things into the backup, so it rules out --no-backup")
        is_partial = (
            isinstance(manifest, Manifest) and not POLICIES[manifest.version].lists_everything
        )
        if self.prune and is_partial:
            raise InputError("--prune needs a manifest of version 2, as version 1 lists no links")
        if self.prune and isinstance(manifest, Manifest) and is_one_file(manifest):
            raise InputError("--prune makes no sense here, as only one file is shared")


def _fits_any(pattern: str, manifest: Manifest) -> bool:
    alone, entries = Selection([pattern]), Tree(manifest).entries()
    return any(e.path and alone.covers(e.path, is_folder=e.kind == stat.S_IFDIR) for e in entries)


def _fits_nothing(patterns: Sequence[str]) -> str:
    hint = ' (the top is "/", not "./")' * any(each.startswith("./") for each in patterns)
    names = listed([quoted(each, 80) for each in patterns], _MOST_NAMED)
    return f"no listed path fits --only {names}{hint}"
