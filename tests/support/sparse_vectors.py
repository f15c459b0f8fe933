"""The sections `sparse_*` of docs/vectors.json, in the terms of the product."""

import hashlib
import json

from mergecast.protocol.coding.generations import SparseCode
from support.vectors import bitmap, filler, manifest_bytes


def drawn(packets, lack):
    """The packets that each seat holds."""
    chance = filler(packets * len(lack))
    return [
        [p for p in range(packets) if chance[p * len(lack) + seat] >= threshold]
        for seat, threshold in enumerate(lack)
    ]


def has_sets(packets, lack):
    return list(map(bitmap, drawn(packets, lack)))


def manifest(packets, capacity):
    piece_size = 64 if capacity == 256 else (16 << 20) // capacity
    return manifest_bytes(piece_size, [packets * piece_size])


def hashed_if_long(value):
    text = json.dumps(value, separators=(",", ":"))
    return value if len(text) <= 1000 else hashlib.sha256(text.encode()).hexdigest()


def shape(code):
    seats, terms = range(len(code.rates)), None
    if isinstance(code, SparseCode):
        terms = [[row.nonzero()[0].tolist() for row in code.rows(seat, 0)] for seat in seats]
    return [code.generation.packets, code.rates, terms]


def choice(rates, codes):
    slices = sum(isinstance(code, SparseCode) for code in codes)
    return {
        "rates": rates,
        "rows": sum(sum(code.rates) for code in codes),
        "slices": slices,
        "dense": len(codes) - slices,
        "generations": hashed_if_long(list(map(shape, codes))),
    }
