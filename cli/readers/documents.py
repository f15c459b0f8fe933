"""Instances and plans from files."""

import re
from pathlib import Path

from mergecast.agents.api import MANIFEST_DIGEST
from mergecast.cli.readers.hints import Hints
from mergecast.cli.readers.json_instances import problem_from_json
from mergecast.cli.readers.tables import instance_from_table
from mergecast.cli.readers.text import blaming, parse_json, read_legacy_text, read_text
from mergecast.protocol import InputError, Instance, Manifest, Plan

# A table's title may open with a bracket too, as in "[draft]".
_JSON_START = re.compile(r"\s*(\{|\[\s*(?![^\W\d]))")


def read_instance(path: str, hints: Hints = Hints()) -> Instance:  # noqa: B008 (it is frozen)
    return read_problem(path, hints)[0]


def read_problem(path: str, hints: Hints) -> tuple[Instance, object]:
    """The instance, and its `costs` as they stand in the file, if it has any."""
    with blaming(path):
        text = read_legacy_text(path, hints.encoding)
        says_table = hints.format in ("matrix", "pairs")
        says_json = hints.format in ("json", "lists") or path.lower().endswith(".json")
        if says_json or _JSON_START.match(text):
            try:
                document = parse_json(text)
            except InputError:
                if not says_table:
                    raise
            else:
                if isinstance(document, dict | list) or not says_table:
                    return problem_from_json(document, hints)
        return instance_from_table(text, hints), None


def read_plan(path: str) -> Plan:
    with blaming(path):
        return Plan.from_json(parse_json(read_text(path)))


def read_manifest(path_or_digest: str) -> Manifest | str:
    """The manifest in a file or, if there is no such file and it looks like one, the digest."""
    if MANIFEST_DIGEST.fullmatch(path_or_digest.lower()) and not Path(path_or_digest).exists():
        return path_or_digest
    with blaming(path_or_digest):
        return Manifest.from_bytes(read_text(path_or_digest).encode())
