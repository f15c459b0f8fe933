"""Sending one member's rows as datagrams, and repairing what receivers report lost."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.messages.datagrams import OVERHEAD_BYTES, Datagram, DatagramCodec
from mergecast.protocol.messages.models import Reception
from mergecast.protocol.multicast.blocks import (
    FIRST_COMPRESSED,
    FIRST_REPAIR,
    Block,
    compressed,
    repair_symbols,
    source_symbols,
    sources_of,
)
from mergecast.protocol.multicast.pacing import Pacer

BEACON_INTERVAL = 0.25

_LARGEST_BURST = 512 * 1024


class _Series(NamedTuple):
    """Symbols of one block that are next to go."""

    block: int
    positions: list[int]
    symbols: list[bytes]
    name: int
    """What the datagrams call the block."""


@dataclass
class _Repairs:
    """Of one block."""

    owed: int = 0
    sent: int = 0
    recent_seqs: deque[int] = field(default_factory=lambda: deque(maxlen=FIRST_REPAIR))


class Sender:
    def __init__(
        self,
        outbox: Outbox,
        codec: DatagramCodec,
        view: bytes,
        seat: int,
        blocks: Sequence[Block],
        pacer: Pacer,
        compressor: Compressor | None = None,
    ) -> None:
        self.streams: dict[int, bytes] = {}
        """Our rows of each generation that somebody may still need, end to end."""
        self._outbox, self._codec, self._view, self._seat = outbox, codec, view, seat
        self._blocks, self._pacer, self._compressor = blocks, pacer, compressor
        self._compressed: dict[int, tuple[Block, bytes]] = {}
        self._seq = self._front = 0
        self._released = 0
        self._repairs: dict[int, _Repairs] = {}
        self._series: _Series | None = None
        self._beacon_at = -math.inf
        self._sent_blocks, self._sent_bytes = list[Block](), 0

    @property
    def seq(self) -> int:
        return self._seq

    @property
    def progress(self) -> tuple[int, int]:
        """The front, and the number of blocks."""
        return self._front, len(self._blocks)

    def deadline(self, space: float) -> float:
        if self._released > self._blocks[-1].generation:
            return math.inf
        ready_at = self._pacer.ready_at
        return ready_at if space > 0 and self._has_work else max(self._beacon_at, ready_at)

    def take_sent(self) -> tuple[list[Block], int]:
        """Since the last call: the blocks that have gone, and the bytes of all but beacons."""
        sent = self._sent_blocks, self._sent_bytes
        self._sent_blocks, self._sent_bytes = [], 0
        return sent

    def add_stream(self, generation: int, rows: bytes) -> None:
        self.streams[generation] = rows

    def release(self, floor: int) -> None:
        """Nobody needs the generations below `floor` any more."""
        if floor > self._released:
            self._released, blocks = floor, self._blocks
            self.streams = {n: stream for n, stream in self.streams.items() if n >= floor}
            self._repairs = {
                n: r for n, r in self._repairs.items() if blocks[n].generation >= floor
            }
            self._compressed = {
                n: each for n, each in self._compressed.items() if blocks[n].generation >= floor
            }
            while self._front < len(blocks) and blocks[self._front].generation < floor:
                self._front += 1

    def on_reception(self, reception: Reception) -> None:
        for number, lacking in reception.blocks:
            if number < self._front and self._blocks[number].generation in self.streams:
                repairs = self._repairs.setdefault(number, _Repairs())
                # Repairs that the report could not know of count for this receiver too.
                under_way = sum(seq > reception.seq for seq in repairs.recent_seqs)
                if self._series and self._series.block == number:
                    under_way += len(self._series.symbols)
                # One that has heard nothing of a compressed block takes it for a plain one.
                needed = min(lacking, self._as_sent(number)[0].symbols)
                repairs.owed = max(repairs.owed, needed - under_way)

    def send(self, now: float, space: float) -> int:
        """Send what the pace and `space` allow, and return the number of bytes."""
        if now < self.deadline(space):
            return 0
        self._pacer.refill(now)
        payloads: list[bytes] = []
        size = 0
        while size < min(space, _LARGEST_BURST) and self._pacer.may_send and self._next_series():
            allowed = min(space - size, _LARGEST_BURST - size, self._pacer.allowance)
            payloads += (series := self._take(allowed))
            size += len(series) * len(series[0])
        # A beacon shows that multicast works, and that the last datagrams were lost if they were.
        if not payloads and now >= self._beacon_at and self._pacer.may_send:
            payloads = self._datagrams(0, [0], [b""])
            size = len(payloads[0])
        if payloads:
            self._beacon_at = now + BEACON_INTERVAL
            self._outbox.send_datagrams(payloads)
        return size

    @property
    def _has_work(self) -> bool:
        return bool(self._series or self._next_block or any(r.owed for r in self._repairs.values()))

    @property
    def _next_block(self) -> Block | None:
        block = self._blocks[self._front] if self._front < len(self._blocks) else None
        return block if block and block.generation in self.streams else None

    def _next_series(self) -> _Series | None:
        """The oldest repairs go first, as they hold up the window."""
        if self._series:
            return self._series
        if owing := [number for number, repairs in self._repairs.items() if repairs.owed]:
            number = min(owing)
            repairs = self._repairs[number]
            counts = range(repairs.sent, repairs.sent + repairs.owed)
            positions = [FIRST_REPAIR + count % FIRST_REPAIR for count in counts]
            symbols = repair_symbols(sources_of(*self._as_sent(number)), positions)
            repairs.sent, repairs.owed = counts.stop, 0
            rows = [row.tobytes() for row in symbols]
            self._series = _Series(number, positions, rows, self._name_of(number))
        elif fresh := self._next_block:
            stream = self.streams[fresh.generation]
            if self._compressor and (smaller := compressed(fresh, stream, self._compressor)):
                self._compressed[self._front] = smaller
            cut = source_symbols(*self._as_sent(self._front))
            self._series = _Series(
                self._front, list(range(len(cut))), cut, self._name_of(self._front)
            )
        return self._series

    def _as_sent(self, number: int) -> tuple[Block, bytes]:
        block = self._blocks[number]
        return self._compressed.get(number) or (block, self.streams[block.generation])

    def _name_of(self, number: int) -> int:
        smaller = self._compressed.get(number)
        return number + (FIRST_COMPRESSED * smaller[0].symbols if smaller else 0)

    def _take(self, allowed: float) -> list[bytes]:
        """At least one datagram of the series. A block's last source symbol moves the front."""
        assert self._series
        number, positions, symbols, name = self._series
        count = min(len(symbols), 1 + int(allowed // (len(symbols[0]) + OVERHEAD_BYTES)))
        is_repair = positions[0] >= FIRST_REPAIR
        if not is_repair and len(symbols) == 1:
            self._front = max(self._front, number + 1)
            self._sent_blocks.append(self._blocks[number])
        elif not is_repair:
            count = min(count, len(symbols) - 1)
        payloads = self._datagrams(name, positions[:count], symbols[:count])
        self._sent_bytes += sum(map(len, payloads)) + count * OVERHEAD_BYTES
        rest = _Series(number, positions[count:], symbols[count:], name)
        self._series = rest if rest.symbols else None
        if is_repair and number in self._repairs:
            self._repairs[number].recent_seqs += range(self._seq - count + 1, self._seq + 1)
            self._outbox.count_repair_datagrams(count)
        return payloads

    def _datagrams(self, block: int, positions: list[int], symbols: list[bytes]) -> list[bytes]:
        seqs = self._outbox.datagram_numbers.take(self._view, len(symbols))
        first = Datagram(self._view, self._seat, seqs[0], self._front, block, 0, b"")
        payloads = self._codec.encode_series(first, positions, symbols)
        self._seq = seqs[-1]
        self._pacer.spend(len(payloads) * (len(payloads[0]) + OVERHEAD_BYTES))
        return payloads
