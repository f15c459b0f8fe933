"""Multicast: blocks, their symbols, and the datagrams that carry them."""

import hashlib
import struct

from .field import combine, inverse
from .tags import tag

SYMBOL_BYTES, BLOCK_SYMBOLS = 1424, 128
HEADER = struct.Struct(">B4s8sHIIIB")


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def blocks(rows):
    """`rows` is one sender's rows of one generation, end to end."""
    return cut(rows, BLOCK_SYMBOLS * SYMBOL_BYTES)


def source_symbols(block):
    size = min(len(block), SYMBOL_BYTES)
    return [symbol.ljust(size, b"\0") for symbol in cut(block, size)]


def symbol(block, position):
    sources = source_symbols(block)
    if position < BLOCK_SYMBOLS:
        return sources[position]
    return combine([inverse(position ^ j) for j in range(len(sources))], sources)


def datagram(swarm, view, seat, seq, front, block, position, symbol, key=None):
    names = hashlib.sha256(swarm.encode()).digest()[:4], bytes.fromhex(view)[:8]
    data = HEADER.pack(1, *names, seat, seq, front, block, position) + symbol
    return data + (tag(key, f"mergecast/v1/{swarm}/datagram", data)[:16] if key else b"")


def train(swarm, manifest, number, key=None):
    zeros = bytes(SYMBOL_BYTES)
    return [datagram(swarm, manifest, 0, at + 1, 0, number, at, zeros, key) for at in range(80)]
