"""Which version a folder holds, by its own record and by what has been undone since."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import Field

from mergecast.agents.disk.backup.runs import RunKind, runs_in
from mergecast.agents.disk.backup.undo import is_undone
from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.agents.disk.scan.exclusions import Selection
from mergecast.agents.disk.tree import Tree, overlaid
from mergecast.agents.disk.versions.labels import label_of
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.entries import Escaped, Model
from mergecast.protocol.folders.paths import OWN_FOLDER, escaped
from mergecast.protocol.limits import MAX_MANIFEST_BYTES
from mergecast.protocol.versions.heads import Head

_RECORD = f"{OWN_FOLDER}/applied-v1"
_MANIFESTS = f"{OWN_FOLDER}/manifests-v1"
_UPDATE_DUE = f"{OWN_FOLDER}/update-due-v1"


class _Applied(Model):
    version: Literal[1]
    key: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
    head: Head | None
    only: tuple[Escaped, ...] = ()
    applying: Head | None = None
    unsure: tuple[Escaped, ...] = ()
    undone: Head | None = None


@dataclass(frozen=True)
class Baseline:
    key: bytes
    """The publisher's public key. A version of any other publisher counts as none."""
    head: Head | None = None
    manifest: Manifest | None = None
    only: Selection | None = None
    applying: Head | None = None
    """Its switch has begun, and has not ended well."""
    unsure: frozenset[str] = frozenset()
    """The paths that a switch or an undo may have left either way."""
    undone: Head | None = None
    """The latest version that the user has taken back."""

    @classmethod
    def of(cls, fs: FileSystem, key: bytes, known: Manifest | None = None) -> Self:
        """A manifest that is `known` is not read again."""
        if not (record := _record_in(fs, key)):
            return cls(key)
        head, manifest = record.head, None
        if head:
            is_known = known and known.digest == head.manifest
            manifest = known if is_known else stored_manifest(fs, head.manifest)
        only, unsure = Selection.of(record.only), frozenset(record.unsure)
        self = cls(key, head, manifest, only, record.applying, unsure, record.undone)
        with suppress(OSError, InputError):
            return self._less_what_is_undone(fs)
        return self

    @staticmethod
    def latest_head(fs: FileSystem, key: bytes) -> Head | None:
        """Of the last switch that began. This reads no manifest."""
        record = _record_in(fs, key)
        return (record.applying or record.head) if record else None

    def is_at(self, head: Head, only: Selection | None) -> bool:
        has_part = (only and only.patterns) == (self.only and self.only.patterns)
        return self.head == head and has_part and bool(self.manifest) and not self.applying

    def begin_switch(self, fs: FileSystem, head: Head, manifest: Manifest, paths: set[str]) -> None:
        if head.manifest != (self.head and self.head.manifest) or not self.manifest or self.undone:
            write_own(fs, f"{_MANIFESTS}/{head.manifest}", manifest.to_bytes(), durably=True)
        record = _record_in(fs, self.key) or _Applied(version=1, key=self.key.hex(), head=None)
        fields = {"applying": head, "unsure": tuple(sorted(self.unsure | paths))}
        _write(fs, record.model_copy(update=fields))
        if head != self.head:
            write_own(fs, _UPDATE_DUE, b"")

    def end_switch(self, fs: FileSystem, head: Head, only: Selection | None) -> None:
        patterns = _escaped(only.patterns if only else ())
        _write(fs, _Applied(version=1, key=self.key.hex(), head=head, only=patterns))
        for name in set(fs.names_in(_MANIFESTS)) - {head.manifest}:
            fs.remove(f"{_MANIFESTS}/{name}")

    def _less_what_is_undone(self, fs: FileSystem) -> Self:
        runs = runs_in(fs)
        for run in reversed(runs if any(each.kind is RunKind.UNDO for each in runs) else ()):
            if not fs.status(run.label):
                continue
            if not is_undone(fs, runs, run):
                break
            label = label_of(fs, run)
            if label and label.after == self.applying:
                self = replace(self, applying=None, undone=label.after)
            elif label and self.manifest and label.after == self.head != label.before:
                manifest = label.old and overlaid(self.manifest, label.old, set(label.added))
                unsure = self.unsure.union(Tree(label.old).kinds if label.old else ())
                undone = self.undone or label.after
                self = replace(
                    self, head=label.before, manifest=manifest, unsure=unsure, undone=undone
                )
        return self


def record_undos(fs: FileSystem) -> None:
    """The backups show what was undone, so this comes before one of those is removed."""
    record = _any_record_in(fs)
    if record and (found := Baseline.of(fs, bytes.fromhex(record.key))).undone:
        if found.head and found.manifest:
            path = f"{_MANIFESTS}/{found.head.manifest}"
            write_own(fs, path, found.manifest.to_bytes(), durably=True)
        fields = {"head": found.head, "applying": found.applying, "undone": found.undone}
        _write(fs, record.model_copy(update={**fields, "unsure": tuple(sorted(found.unsure))}))


def stored_text(fs: FileSystem, digest: str) -> bytes:
    return read_own(fs, f"{_MANIFESTS}/{digest}", MAX_MANIFEST_BYTES)


def stored_manifest(fs: FileSystem, digest: str) -> Manifest | None:
    with suppress(InputError):
        if (manifest := Manifest.from_bytes(stored_text(fs, digest))).digest == digest:
            return manifest
    return None


def state_of(fs: FileSystem) -> object:
    """It differs whenever the baseline may, and costs little to find out."""
    with suppress(OSError):
        status = fs.status(_RECORD)
        undos = [fs.status(f"{OWN_FOLDER}/{name}") for name in (RunKind.UNDO, "undone-v1")]
        return [each and (each.st_ino, each.st_mtime_ns) for each in (status, *undos)]
    return None


def is_update_due(fs: FileSystem) -> bool:
    return fs.status(_UPDATE_DUE) is not None


def note_update_done(fs: FileSystem, key: bytes, head: Head | None) -> None:
    """Another run may have put in the next version meanwhile."""
    if Baseline.latest_head(fs, key) == head:
        fs.remove(_UPDATE_DUE)


def _record_in(fs: FileSystem, key: bytes) -> _Applied | None:
    return record if (record := _any_record_in(fs)) and record.key == key.hex() else None


def _any_record_in(fs: FileSystem) -> _Applied | None:
    with suppress(ValueError):
        return _Applied.model_validate_json(read_own(fs, _RECORD, 2 * MAX_MANIFEST_BYTES))
    return None


def _write(fs: FileSystem, record: _Applied) -> None:
    write_own(fs, _RECORD, record.model_dump_json().encode() + b"\n", durably=True)


def _escaped(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(escaped, texts))
