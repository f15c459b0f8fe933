"""What the user has asked of a repair."""

from dataclasses import dataclass, field

from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.tree import POLICIES
from mergecast.protocol import InputError, Manifest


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

    def check(self, manifest: Manifest | str | None = None) -> None:
        if self.prune and not self.backup:
            raise InputError("--prune moves things into the backup, so it rules out --no-backup")
        is_partial = (
            isinstance(manifest, Manifest) and not POLICIES[manifest.version].lists_everything
        )
        if self.prune and is_partial:
            raise InputError("--prune needs a manifest of version 2, as version 1 lists no links")
