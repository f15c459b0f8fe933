"""What the user has asked of a repair."""

from dataclasses import dataclass, field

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
    """Without room, fail at once. Otherwise serve the others first, who may count on this agent."""
    only: Selection | None = None
    keeps_manifest: bool = False
    """The folder keeps it, for the next join."""

    def selects(self, path: str, is_folder: bool = False) -> bool:
        return not self.only or self.only.covers(path, is_folder=is_folder)

    def subset_of(self, manifest: Manifest) -> Manifest:
        if not self.only:
            return manifest
        part = subset_of(manifest, self.selects)
        if not any(entry.path for entry in Tree(part).entries()):
            patterns = listed([quoted(each, 80) for each in self.only.patterns], _MOST_NAMED)
            raise InputError(f"no listed path fits --only {patterns}; --only '*' takes them all")
        return part

    def warning(self, manifest: Manifest) -> str | None:
        """People take `exclude` for a way to keep listed files out."""
        files = manifest.files if self.exclude.patterns else ()
        if paths := [f.path for f in files if self.exclude.covers(f.path, is_folder=False)]:
            return (
                f"--exclude does not keep out listed files, such as {listed(paths, _MOST_NAMED)}; "
                "to do that, give --only '*' and then --only '!PATTERN'"
            )
        return None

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
