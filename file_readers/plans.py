"""Plans from files."""

from mergecast.file_readers.text import blaming, parse_json, read_text
from mergecast.protocol import Plan


def read_plan(path: str) -> Plan:
    with blaming(path):
        return Plan.from_json(parse_json(read_text(path)))
