"""Noticing that a shared folder is no longer as it was described."""

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path

from mergecast.agents.disk.tree import native
from mergecast.protocol.folders.entries import FileV2, Link, Subfolder
from mergecast.protocol.folders.manifest import ManifestV2

_SHORTEST_PAUSE = 2.0
_PAUSE_PER_LOOK = 50  # Looking takes at most a fiftieth of the time.
_COARSEST_TICK = 2 * 10**9


def unchanged_since(manifest: ManifestV2, began: int) -> Callable[[str, os.stat_result], bool]:
    """Files that were just described need no second hashing, unless written in the same tick."""
    files = {file.path: (file.size, file.mtime_ns) for file in manifest.files}

    def trusts(path: str, status: os.stat_result) -> bool:
        is_settled = status.st_ctime_ns < began - _COARSEST_TICK
        return is_settled and files.get(path) == (status.st_size, status.st_mtime_ns)

    return trusts


async def watch_for_changes(
    folder: Path, manifest: ManifestV2, changed: Callable[[list[str]], None]
) -> None:
    """Until cancelled. A folder counts as changed when something is added to it or removed."""
    pause = _SHORTEST_PAUSE
    while True:
        await asyncio.sleep(pause)
        began = time.monotonic()
        changed(await asyncio.to_thread(_changed_paths, folder, manifest))
        pause = max(_SHORTEST_PAUSE, _PAUSE_PER_LOOK * (time.monotonic() - began))


def _changed_paths(folder: Path, manifest: ManifestV2) -> list[str]:
    entries: list[FileV2 | Link | Subfolder] = [*manifest.files, *manifest.links, *manifest.folders]
    changed = []
    for path, entry in [*((each.path, each) for each in entries), (".", manifest.top)]:
        try:
            status = os.lstat(f"{folder}/{native(path)}")
        except OSError:
            changed.append(path)
            continue
        is_resized = isinstance(entry, FileV2) and status.st_size != entry.size
        if is_resized or status.st_mtime_ns != entry.mtime_ns:
            changed.append(path)
    return changed
