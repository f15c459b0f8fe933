"""The manifest that a folder was last joined by, so that only a difference has to be fetched.

The record is only a cache, so one that is damaged, foreign or of another version counts as none.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.paths import OWN_FOLDER
from mergecast.protocol.limits import MAX_MANIFEST_BYTES

_RECORD = f"{OWN_FOLDER}/manifest-v1"
_START = b"mergecast manifest 1 "
_LARGEST = MAX_MANIFEST_BYTES + 128


class LastManifest(NamedTuple):
    digest: str = ""
    text: bytes = b""

    def if_it_is(self, digest: str) -> Manifest | None:
        with suppress(InputError):
            if digest == self.digest and (found := Manifest.from_bytes(self.text)).digest == digest:
                return found
        return None


def recall_manifest(folder: Path) -> LastManifest:
    with suppress(InputError), FileSystem.at(folder) as fs:
        first_line, _, text = read_own(fs, _RECORD, _LARGEST).partition(b"\n")
        if first_line.startswith(_START):
            return LastManifest(first_line.removeprefix(_START).decode(errors="replace"), text)
    return LastManifest()


def record_manifest(fs: FileSystem, manifest: Manifest) -> None:
    record = b"%b%b\n%b" % (_START, manifest.digest.encode(), manifest.to_bytes())
    if record != read_own(fs, _RECORD, len(record)):
        with suppress(OSError):
            write_own(fs, _RECORD, record)
