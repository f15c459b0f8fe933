"""The tables of the example in docs/sparse.md are what the product computes."""

import hashlib
import re

import numpy as np
import pytest

from mergecast.protocol import solve
from mergecast.protocol.coding import field, linear, mixing
from mergecast.protocol.coding.dealing import classes_of
from mergecast.protocol.coding.generations import Pool
from mergecast.protocol.coding.placement import Placement
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.schemes.sparse import Sparse
from support.programs import ROOT
from support.vectors import bitmap, manifest_bytes

PAGE = (ROOT / "docs" / "sparse.md").read_text(encoding="utf-8")
EXAMPLE = PAGE.partition("## An example")[2].partition("\n## ")[0]
MEMBERS, PLACING, ROWS, DECODING = (
    [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    for table in re.findall(r"(?:^\|.*\n)+", EXAMPLE, re.MULTILINE)
)
DATA = [bytes.fromhex(each) for each in re.findall(r"`(\w\w)`", EXAMPLE)[:5]]
NAMES = [name for name, *_ in MEMBERS]
HELD = [[int(each) for each in re.findall(r"\d", holds)] for _, holds, *_ in MEMBERS]
RATES = tuple(int(rate) for *_, rate in MEMBERS)
VIEW = "0" * 32


@pytest.fixture
def pool():
    return Pool.of(list(map(bitmap, HELD)), bitmap(range(len(DATA))))


@pytest.fixture
def placement(pool):
    placement = Placement(pool.lacks, RATES, 32)
    list(placement.sweeps())
    return placement


@pytest.fixture
def coefficients(placement):
    """Of all rows, in the order in which they are due."""
    layout = Layout(Manifest.from_bytes(manifest_bytes(64, [64 * len(DATA)])))
    scheme = Sparse(layout, list(map(bitmap, HELD)), Preferences.of(NAMES, None, fair=False))
    (code,) = filter(None, scheme.codes(VIEW, [RATES]))
    rows = [iter(code.rows(seat, 0)) for seat in range(len(NAMES))]
    return np.array([next(rows[seat]) for seat in placement.senders])


def test_the_plan(pool):
    assert tuple(solve(dict(zip(NAMES, HELD, strict=True))).rates.values()) == RATES
    lacked = [", ".join(f"p{p}" for p in np.flatnonzero(row)) for row in pool.lacks]
    assert [lacks for _, _, lacks, _ in MEMBERS] == lacked


def test_the_placing(pool, placement):
    assert [row[:3] for row in PLACING] == [
        [
            f"p{packet}",
            ", ".join(NAMES[seat] for seat in np.flatnonzero(pool.lacks[:, packet])),
            ", ".join(f"R{row}" for row, terms in enumerate(placement.terms) if packet in terms),
        ]
        for packets in classes_of(pool.lacks)
        for packet in packets
    ]


def test_the_rows(placement, coefficients):
    def spelled(row):
        terms = (f"`{row[p]:02x}` × " * int(row[p] != 1) + f"p{p}" for p in np.flatnonzero(row))
        return " + ".join(terms)

    sent = mixing.mix(coefficients, DATA.__getitem__, 1)
    assert [
        [f"R{number}", NAMES[seat], spelled(coefficients[number]), f"`{sent[number].hex()}`"]
        for number, seat in enumerate(placement.senders)
    ] == ROWS
    stream = hashlib.shake_128(f"mergecast/1 coefficients\n{VIEW}\n0\n0\n0\n".encode())
    assert f"`{stream.digest(4).hex(' ')}`" in EXAMPLE


@pytest.mark.parametrize("seat", range(len(NAMES)), ids=NAMES)
def test_the_decoding(pool, coefficients, seat):
    sent = mixing.mix(coefficients, DATA.__getitem__, 1)
    held = {packet: DATA[packet] for packet in HELD[seat]}
    recipe = linear.recipe(coefficients, pool.lacks[seat])
    decoded = mixing.solve(recipe, coefficients, sent, held.__getitem__, 1)
    assert dict(zip(recipe.solved, decoded, strict=True)) | held == dict(enumerate(DATA))

    known = {f"p{p}": data[0] for p, data in held.items()}
    known |= {f"R{number}": data[0] for number, data in enumerate(sent)}
    for step in DECODING[seat][1].split("; "):
        packet, formula, result = step.split(" = ")
        known[packet] = evaluated(formula, known)
        assert result == f"`{known[packet]:02x}`"
    assert [bytes([known[f"p{p}"]]) for p in range(len(DATA))] == DATA


def evaluated(formula, known):
    """A sum of products in GF(2⁸), which may be in brackets and divided by a constant."""

    def value(word):
        return int(word.strip("`"), 16) if word.startswith("`") else known[word]

    terms, _, divisor = formula.partition(" / ")
    total = 0
    for term in terms.strip("()").split(" + "):
        factor, _, name = term.rpartition(" × ")
        total ^= field.PRODUCT[value(factor or "`01`"), value(name)]
    return int(field.PRODUCT[total, field.INVERSE[value(divisor or "`01`")]])
