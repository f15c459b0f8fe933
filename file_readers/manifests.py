"""Manifests from files."""

from pathlib import Path

from mergecast.agents.api import MANIFEST_DIGEST
from mergecast.file_readers.text import blaming, read_as_utf8
from mergecast.protocol import Manifest
from mergecast.protocol.limits import MAX_MANIFEST_BYTES


def read_manifest(path_or_digest: str) -> Manifest | str:
    """The manifest in a file or, if there is no such file and it looks like one, the digest."""
    if MANIFEST_DIGEST.fullmatch(path_or_digest.lower()) and not Path(path_or_digest).exists():
        return path_or_digest
    with blaming(path_or_digest):
        return Manifest.from_bytes(read_as_utf8(path_or_digest, MAX_MANIFEST_BYTES))
