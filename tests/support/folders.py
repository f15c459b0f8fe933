"""Making folders, damaging them, comparing them, and repairing them in this process."""

import asyncio
import random
import secrets
import stat

from mergecast.agents import repair, samples
from mergecast.protocol.folders.layout import Layout


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def make_folder(folder, entries):
    """Each path has bytes for a file, `(bytes, mode)` to set its mode too, or None for a folder."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, entry in entries.items():
        path = folder / name
        (path if entry is None else path.parent).mkdir(parents=True, exist_ok=True)
        if isinstance(entry, tuple):
            path.write_bytes(entry[0])
            path.chmod(entry[1])
        elif entry is not None:
            path.write_bytes(entry)
    return folder


def spoil(path, offset=0):
    """Invert one byte in place."""
    with path.open("r+b") as file:
        file.seek(offset)
        (byte,) = file.read(1)
        file.seek(offset)
        file.write(bytes([byte ^ 0xFF]))


def partial_copies(manifest, source, parent, agents, loss=0.3, seed=1):
    """Folders that each lack about `loss` of the pieces, and together lack none."""
    layout = Layout(manifest)
    kept = samples.surviving_pieces(layout.piece_count, agents, loss, seed)
    folders = [parent / f"copy-{number}" for number in range(agents)]
    for folder, pieces in zip(folders, kept, strict=True):
        samples.copy_pieces(layout, source, folder, pieces)
    return folders


def contents(folder):
    """What a repair makes equal: each file's bytes and executable bit, and None for a folder."""
    found = {}
    for path in folder.rglob("*"):
        name, mode = path.relative_to(folder), path.lstat().st_mode
        if name.parts[0] != ".mergecast":
            is_file, is_executable = stat.S_ISREG(mode), bool(mode & stat.S_IXUSR)
            found[str(name)] = (path.read_bytes(), is_executable) if is_file else None
    return found


def fingerprint(folder):
    """Differs after any change, even one that puts the same bytes back."""
    statuses = {path: path.lstat() for path in [folder, *folder.rglob("*")]}
    return {
        path: (each.st_ino, each.st_mode, each.st_size, each.st_mtime_ns, each.st_ctime_ns)
        for path, each in statuses.items()
    }


def backed_up(folder):
    """Each path that has backups, with the bytes of each of them, oldest first within a run."""
    found = {}
    for run in sorted(folder.glob(".mergecast/backup-v1/*")):
        for name, entry in contents(run).items():
            if entry:
                found.setdefault(name, []).append(entry[0])
    return found


async def repair_all(broker, manifest, folders, own=None, **shared):
    """One agent for each folder, with ids from "a0". Gives each one's result, or its exception.

    `own` maps an agent's number to arguments for it alone.
    """
    defaults = {"swarm": secrets.token_hex(4), "expect": len(folders), "manifest": manifest}
    arguments = [
        {**defaults, **shared, "id": f"a{number}", "folder": folder, **(own or {}).get(number, {})}
        for number, folder in enumerate(folders)
    ]
    agents = [repair(broker, **each) for each in arguments]
    return await asyncio.gather(*agents, return_exceptions=True)


def all_complete(results):
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return all(result.complete for result in results)
