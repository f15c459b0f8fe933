"""Making folders, damaging them, comparing them, and repairing them in this process."""

import asyncio
import random
import secrets
import stat
import subprocess
from contextlib import closing, contextmanager
from functools import partial
from types import SimpleNamespace

from mergecast.agents import repair, samples
from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.store import FolderStore
from mergecast.protocol import bitmaps
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.ledger import Ledger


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


def differences(source, copy, *options):
    """What rsync would still change, by content, kind, link target, mode and time."""
    command = ["rsync", "-rlptn", "--checksum", "--itemize-changes", "--modify-window=-1", *options]
    command += ["--exclude=/.mergecast", f"{source}/", f"{copy}/"]
    return subprocess.run(command, capture_output=True, check=True).stdout.splitlines()


class Agent:
    """The jobs of one agent, with no swarm."""

    def __init__(self, store, layout):
        self.store, self.layout, self.ledger = store, layout, Ledger(layout)
        self.run = partial(store.run, layout)
        self.sent = self.read_again = 0

    def hash(self):
        self.ledger.apply(self.run(partial(jobs.scan, self.layout, range(self.layout.piece_count))))
        while (result := self.run(partial(jobs.search, self.layout))).has_more:
            self.ledger.apply(result)

    def lacking(self):
        missing = bitmaps.to_numbers(self.layout.missing(self.ledger.has))
        return [packet for packet in missing if packet not in self.layout.singles]

    def receive(self, packets, read):
        batch = {packet: self.layout.packets[packet][0] for packet in packets}
        parts = [(each, read(each)) for each in batch.values()]
        refused = set(self.run(lambda store: store.write(parts)))
        written = bitmaps.from_numbers(p for p in batch if batch[p] not in refused)
        self.ledger.apply(jobs.Result(gained=written))
        self.sent += sum(each.length for each in batch.values())
        while self.run(jobs.copy_ahead).has_more:
            pass

    def fill(self):
        while self.run(jobs.fill).has_more:
            pass

    def finish(self):
        self.fill()
        suspects = self.run(partial(jobs.find_suspects, self.layout)).suspects
        self.read_again += len(suspects)
        self.ledger.apply(self.run(partial(jobs.scan, self.layout, suspects)))
        self.fill()
        incomplete = set(self.layout.incomplete_files(self.ledger.has))
        files = self.layout.manifest.files
        self.run(partial(jobs.finish, [n for n in range(len(files)) if n not in incomplete], True))
        return SimpleNamespace(
            sent=self.sent,
            read_again=self.read_again,
            incomplete=sorted(files[number].path for number in incomplete),
            notices=self.store.take_notices(),
            **self.store.report()._asdict(),
        )


@contextmanager
def agent_at(folder, manifest, **options):
    """It has hashed its folder."""
    with (
        FileSystem.at(folder, claim=True) as fs,
        closing(FolderStore(fs, Options(**options))) as store,
    ):
        agent = Agent(store, Layout(manifest))
        agent.hash()
        yield agent


def reader_of(source, manifest):
    def read(extent):
        with (source / manifest.files[extent.file].path).open("rb") as file:
            file.seek(extent.offset)
            return file.read(extent.length)

    return read


def repair_from(source, manifest, folder, *, only=None, **options):
    """What the folder lacks is read from `source`, or `only` so many packets of it."""
    with agent_at(folder, manifest, **options) as agent:
        packets, capacity = agent.lacking()[:only] if source else [], agent.layout.capacity
        for start in range(0, len(packets), capacity):
            agent.receive(packets[start : start + capacity], reader_of(source, manifest))
        return agent.finish()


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
