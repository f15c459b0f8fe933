"""An instance from a file, in whichever format it comes."""

import re

from mergecast.file_readers.hints import Hints, Tell
from mergecast.file_readers.json_instances import problem_from_json
from mergecast.file_readers.tables import instance_from_table
from mergecast.file_readers.text import blaming, parse_json, read_legacy_text
from mergecast.protocol import InputError, Instance

# A table's title may open with a bracket too, as in "[draft]".
_JSON_START = re.compile(r"\s*(\{|\[\s*(?![^\W\d]))")


def read_instance(
    path: str,
    hints: Hints = Hints(),  # noqa: B008 (it is frozen)
    tell: Tell | None = None,
) -> Instance:
    return read_problem(path, hints, tell)[0]


def read_problem(path: str, hints: Hints, tell: Tell | None = None) -> tuple[Instance, object]:
    """The instance, and its `costs` as they stand in the file, if it has any.

    With nobody to `tell`, no column is left out unless the hints name it.
    """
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
        return instance_from_table(text, hints, tell), None
