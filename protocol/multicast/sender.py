"""Sending one member's rows as datagrams, and repairing what receivers report lost."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.datagrams import OVERHEAD_BYTES, Datagram, DatagramCodec
from mergecast.protocol.messages.models import Reception
from mergecast.protocol.multicast.blocks import FIRST_REPAIR, Block, repair_symbols, sources_of
from mergecast.protocol.multicast.pacing import Pacer

BEACON_INTERVAL = 0.25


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
    ) -> None:
        self.streams: dict[int, bytes] = {}
        """Our rows of each generation that somebody may still need, end to end."""
        self._outbox, self._codec, self._view, self._seat = outbox, codec, view, seat
        self._blocks, self._pacer = blocks, pacer
        self._seq = self._front = 0
        self._released = 0
        self._repairs: dict[int, _Repairs] = {}
        self._ready: deque[tuple[int, int, bytes]] = deque()
        self._beacon_at = -math.inf

    @property
    def seq(self) -> int:
        return self._seq

    def deadline(self, room: float) -> float:
        if self._released > self._blocks[-1].generation:
            return math.inf
        ready_at = self._pacer.ready_at
        return ready_at if room > 0 and self._has_work else max(self._beacon_at, ready_at)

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
            while self._front < len(blocks) and blocks[self._front].generation < floor:
                self._front += 1

    def on_reception(self, reception: Reception) -> None:
        for number, lacking in reception.blocks:
            if number < self._front and self._blocks[number].generation in self.streams:
                repairs = self._repairs.setdefault(number, _Repairs())
                # Repairs that the report could not know of count for this receiver too.
                under_way = sum(seq > reception.seq for seq in repairs.recent_seqs)
                under_way += sum(block == number for block, _, _ in self._ready)
                repairs.owed = max(repairs.owed, lacking - under_way)

    def send(self, now: float, room: float) -> int:
        """Send what the pace and `room` allow, and return the number of bytes."""
        if now < self.deadline(room):
            return 0
        self._pacer.refill(now)
        payloads = []
        while room > 0 and self._pacer.may_send and (self._ready or self._prepare()):
            number, position, symbol = self._ready.popleft()
            if position == self._blocks[number].symbols - 1:
                self._front = max(self._front, number + 1)
            payloads.append(self._datagram(number, position, symbol))
            room -= len(payloads[-1])
            if position >= FIRST_REPAIR and number in self._repairs:
                self._repairs[number].recent_seqs.append(self._seq)
                self._outbox.count_repair_datagram()
        # A beacon shows that multicast works, and that the last datagrams were lost if they were.
        if not payloads and now >= self._beacon_at and self._pacer.may_send:
            payloads.append(self._datagram(0, 0, b""))
        if payloads:
            self._beacon_at = now + BEACON_INTERVAL
            self._outbox.send_datagrams(payloads)
        return sum(map(len, payloads))

    @property
    def _has_work(self) -> bool:
        return bool(self._ready or self._next_block or any(r.owed for r in self._repairs.values()))

    @property
    def _next_block(self) -> Block | None:
        block = self._blocks[self._front] if self._front < len(self._blocks) else None
        return block if block and block.generation in self.streams else None

    def _prepare(self) -> bool:
        """Queue one block's worth. The oldest repairs go first, as they hold up the window."""
        if owing := [number for number, repairs in self._repairs.items() if repairs.owed]:
            number = min(owing)
            repairs, block = self._repairs[number], self._blocks[number]
            counts = range(repairs.sent, repairs.sent + repairs.owed)
            positions = [FIRST_REPAIR + count % FIRST_REPAIR for count in counts]
            symbols = repair_symbols(sources_of(block, self.streams[block.generation]), positions)
            repairs.sent, repairs.owed = counts.stop, 0
        elif fresh := self._next_block:
            number, positions = self._front, list(range(fresh.symbols))
            symbols = sources_of(fresh, self.streams[fresh.generation])
        else:
            return False
        self._ready += zip(
            repeat(number), positions, map(np.ndarray.tobytes, symbols), strict=False
        )
        return True

    def _datagram(self, block: int, position: int, symbol: bytes) -> bytes:
        self._seq += 1
        datagram = Datagram(self._view, self._seat, self._seq, self._front, block, position, symbol)
        payload = self._codec.encode(datagram)
        self._pacer.spend(len(payload) + OVERHEAD_BYTES)
        return payload
