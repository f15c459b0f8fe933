"""What an undo hands back."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Undo:
    """What was done or, in a dry run, would be. Paths are relative to the folder."""

    backup: Path
    """The backup that was put back."""
    restored: tuple[str, ...]
    removed: tuple[str, ...]
    """What the repair had created. It is now in `kept`."""
    skipped: Mapping[str, str]
    """The paths that were left alone or could not be put back, each with the cause."""
    unchecked: tuple[str, ...]
    """Those restored or removed without proof that they were as the repair left them."""
    kept: Path | None
    """The backup of all that this undo replaced, if there was any."""
    earlier: Path | None
    """The backup that one more undo would put back."""
    dry_run: bool

    @property
    def complete(self) -> bool:
        return not self.skipped

    def to_json(self) -> dict[str, Any]:
        places = {name: getattr(self, name) for name in ("backup", "kept", "earlier")}
        return {
            "complete": self.complete,
            **asdict(self),
            **{name: place and str(place) for name, place in places.items()},
        }
