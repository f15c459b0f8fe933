"""Instances and plans from files."""

from pathlib import Path

from mergecast.agents.api import MANIFEST_DIGEST
from mergecast.cli.readers.hints import Hints
from mergecast.cli.readers.text import blaming, parse_json, read_text
from mergecast.protocol import InputError, Instance, Manifest, Plan
from mergecast.protocol.errors import quoted

INSTANCE_FORMAT = 1


def read_instance(path: str, hints: Hints = Hints()) -> Instance:  # noqa: B008 (it is frozen)
    return read_problem(path, hints)[0]


def read_problem(path: str, hints: Hints) -> tuple[Instance, object]:
    """The instance, and its `costs` as they stand in the file, if it has any."""
    with blaming(path):
        document = parse_json(read_text(path))
        if not isinstance(document, dict) or "clients" not in document:
            raise InputError('an instance looks like {"clients": {"a": [1, 2], "b": [2, 3]}}')
        if (version := document.get("version", INSTANCE_FORMAT)) != INSTANCE_FORMAT:
            raise InputError(
                f"the instance has format version {quoted(version)}, "
                f"and this release reads version {INSTANCE_FORMAT}"
            )
        return Instance.of(document["clients"]), document.get("costs")


def read_plan(path: str) -> Plan:
    with blaming(path):
        return Plan.from_json(parse_json(read_text(path)))


def read_manifest(path_or_digest: str) -> Manifest | str:
    """The manifest in a file or, if there is no such file and it looks like one, the digest."""
    if MANIFEST_DIGEST.fullmatch(path_or_digest.lower()) and not Path(path_or_digest).exists():
        return path_or_digest
    with blaming(path_or_digest):
        return Manifest.from_bytes(read_text(path_or_digest).encode())
