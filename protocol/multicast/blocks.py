"""Cutting a sender's rows into blocks of symbols, and the erasure code within a block.

A block's repair symbols come from a Cauchy matrix, so any k different symbols give back its k
source symbols. So one repair symbol serves every receiver that lacks one, whichever that is.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mergecast.protocol.coding import kernel, linear, mixing
from mergecast.protocol.coding.field import INVERSE, Matrix
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.compression import Compressor, decompress
from mergecast.protocol.messages.datagrams import SYMBOL_BYTES

FIRST_REPAIR = 128
"""Positions below this are source symbols, and the other 128 are repair symbols."""
FIRST_COMPRESSED = 1 << 24
"""A compressed block's datagrams add this to its number, once for each of its source symbols."""


class Block(NamedTuple):
    generation: int
    offset: int
    """Into the sender's rows of that generation, laid end to end."""
    symbols: int
    symbol_bytes: int


def blocks_of(stream_lengths: Sequence[int]) -> list[Block]:
    """A sender's blocks, from the number of bytes that it sends in each generation."""
    blocks = []
    for generation, length in enumerate(stream_lengths):
        for offset in range(0, length, FIRST_REPAIR * SYMBOL_BYTES):
            size = min(SYMBOL_BYTES, length - offset)
            symbols = min(FIRST_REPAIR, -(-(length - offset) // size))
            blocks.append(Block(generation, offset, symbols, size))
    return blocks


def source_symbols(block: Block, stream: bytes) -> list[bytes]:
    size = block.symbol_bytes
    starts = range(block.offset, block.offset + block.symbols * size, size)
    symbols = [stream[start : start + size] for start in starts]
    symbols[-1] = symbols[-1].ljust(size, b"\0")
    return symbols


def compressed(block: Block, stream: bytes, compressor: Compressor) -> tuple[Block, bytes] | None:
    """A block of fewer symbols to send in this one's place, and its stream."""
    plain = stream[block.offset : block.offset + block.symbols * block.symbol_bytes]
    if block.symbols > 1 and (frame := compressor.shrink(plain)):
        symbols = -(-len(frame) // block.symbol_bytes)
        return (
            (block._replace(offset=0, symbols=symbols), frame) if symbols < block.symbols else None
        )
    return None


def decompressed(block: Block, data: bytes) -> bytes:
    """A frame that is unfit gives zeros. As with any wrong rows, the hashes then expose it."""
    size, plain = block.symbols * block.symbol_bytes, b""
    with suppress(MessageError):
        plain = decompress(data, size)
    return plain.ljust(size, b"\0")


def sources_of(block: Block, stream: bytes) -> Matrix:
    data = b"".join(source_symbols(block, stream))
    return np.frombuffer(data, np.uint8).reshape(block.symbols, -1)


def repair_symbols(sources: Matrix, positions: Sequence[int]) -> Matrix:
    return kernel.multiply(_cauchy(positions, len(sources)), sources)


def restored(block: Block, symbols: Mapping[int, bytes]) -> bytes:
    """The block's source symbols end to end, from at least as many symbols of any kind."""
    blank = bytes(block.symbol_bytes)
    rows = [symbols.get(position, blank) for position in range(block.symbols)]
    if max(symbols) >= FIRST_REPAIR:
        unknown = np.array([position not in symbols for position in range(block.symbols)])
        repairs = [at for at in symbols if at >= FIRST_REPAIR][: np.count_nonzero(unknown)]
        cauchy, results = _cauchy(repairs, block.symbols), [symbols[at] for at in repairs]
        recipe = linear.recipe(cauchy, unknown)
        solved = mixing.solve(recipe, cauchy, results, rows.__getitem__, block.symbol_bytes)
        for position, row in zip(recipe.solved, solved, strict=True):
            rows[position] = row
    return b"".join(rows)


def _cauchy(positions: Sequence[int], count: int) -> Matrix:
    matrix: Matrix = INVERSE[np.array(positions, np.intp)[:, None] ^ np.arange(count)]
    return matrix
