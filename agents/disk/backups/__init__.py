"""Keeping what a repair replaces, so that it can be put back. docs/backups.md has the formats."""

from mergecast.agents.disk.backups.copying import copy
from mergecast.agents.disk.backups.keeping import Backups, open_backups

__all__ = ["Backups", "copy", "open_backups"]
