"""docs/vectors.json, and what the tests of it share."""

import hashlib
import json

from support.programs import ROOT

SECTIONS = json.loads((ROOT / "docs" / "vectors.json").read_text(encoding="utf-8"))["sections"]


def outputs(section):
    return {case["name"]: case["output"] for case in SECTIONS[section]["cases"]}


def worked_out(section, functions):
    """`functions` has one for each section, which turns a case's input into its output."""
    cases = SECTIONS[section]["cases"]
    assert cases
    results = {case["name"]: functions[section](**case["input"]) for case in cases}
    return json.loads(json.dumps(results))  # tuples become lists


def bitmap(numbers):
    return sum(1 << number for number in numbers)


def manifest_bytes(piece_size, file_sizes):
    """Of files that hold only zeros."""

    def hashes(size):
        whole, rest = divmod(size, piece_size)
        full, last = (hashlib.sha256(bytes(length)).hexdigest() for length in (piece_size, rest))
        return [full] * whole + [last] * bool(rest)

    files = [
        {"path": f"{number:05}", "size": size, "sha256": hashes(size)}
        for number, size in enumerate(file_sizes)
    ]
    fields = {"version": 1, "piece_size": piece_size, "folders": [], "files": files}
    return json.dumps(fields).encode()


def manifest_v2_bytes(piece_size, files):
    """Each file is its size and a digit for each hash, which stands for 64 of that digit."""
    stamp = {"mode": 0, "mtime": [0, 0]}
    files = [
        {"path": str(number), "size": size, "blake3": [each * 64 for each in hashes], **stamp}
        for number, (size, hashes) in enumerate(files)
    ]
    fields = {"version": 2, "piece_size": piece_size, "top": stamp, "folders": [], "files": files}
    return json.dumps(fields).encode()


def filler(length):
    return hashlib.shake_128(b"filler").digest(length)


def described(symbol):
    sha256 = hashlib.sha256(symbol).hexdigest()
    return {"length": len(symbol), "start": symbol[:16].hex(), "sha256": sha256}
