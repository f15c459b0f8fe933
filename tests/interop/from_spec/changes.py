"""Sending only what changed: cuts, anchors, segments, skipped packets and compressed data."""

import base64

from blake3 import blake3

try:
    from compression import zstd
except ImportError:
    from backports import zstd


def is_cut(data, position):
    word = data[position : position + 8]
    product = int.from_bytes(word, "little") * 0x9E3779B97F4A7C15 % 2**64
    return len(word) == 8 and product >> 54 == 1023


def anchor(piece):
    for offset in range(min(len(piece) - 255, 65_535)):
        if is_cut(piece, offset):
            return offset.to_bytes(2) + blake3(piece[offset : offset + 256]).digest()[:4]
    return b"\xff" * 6


def anchors(content, piece_size):
    starts = range(0, len(content), piece_size)
    step = -(-len(starts) // 65_536)
    every = b"".join(anchor(content[at : at + piece_size]) for at in starts[::step])
    return base64.b64encode(every).decode()


def segments(text):
    found, start = [], 0
    while start < len(text):
        last = min(start + 65_535, len(text))
        end = next((at for at in range(start + 512, last) if is_cut(text, at)), last)
        found.append(text[start:end])
        start = end
    return found


def index(text):
    return b"".join(blake3(each).digest()[:6] + len(each).to_bytes(2) for each in segments(text))


def as_asked(numbering, has_sets, skip_sets):  # [W2]
    pack_of = numbering.pack_of

    def holds(has, packet):
        return packet in has or pack_of.get(packet) in has

    idle = set()
    for packet in range(len(numbering.packets)):
        lackers = [seat for seat, has in enumerate(has_sets) if not holds(has, packet)]
        if lackers and all(packet in skip_sets[seat] for seat in lackers):
            idle.add(packet)
    opened = [
        {s for s, pack in pack_of.items() if pack in idle and pack in has} for has in has_sets
    ]
    return [
        frozenset((has | singles) - idle) for has, singles in zip(has_sets, opened, strict=True)
    ]


def decompressed(frame, limit):
    """None if it is unfit."""
    reader = zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: 23})
    try:
        data = reader.decompress(frame, limit + 1)
    except zstd.ZstdError:
        return None
    return data if reader.eof and 1 <= len(data) <= limit else None


def compressed_block(number, frame_bytes, symbol_bytes):
    symbols = -(-frame_bytes // symbol_bytes)
    return symbols, number + symbols * 2**24
