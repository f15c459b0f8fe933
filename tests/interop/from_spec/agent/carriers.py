"""How frames travel in one view: whole, or in chunks under the feature `receipts`."""

import time
from collections import defaultdict, deque

from ..frames import Assembler, cut_into_chunks, parse_frame

# Every chunk, with its header and tag, is small enough to be the one that R4 allows as an extra.
STEP, CHUNK_BYTES = 4000, 4096
FIRST_FLIGHT, LATER_FLIGHT = (64 << 10) // CHUNK_BYTES, (512 << 10) // CHUNK_BYTES


class Carrier:
    """Seats stand for members here, and a frame to None goes to all."""

    def __init__(self, link, view, is_chunked):
        self.link, self.view, self.is_chunked = link, view, is_chunked
        self.waiting, self.numbered, self.sent_at = deque(), 0, time.monotonic()
        self.in_flight = {seat: [] for seat in view.others}
        self.assemblers, self.highest = defaultdict(Assembler), {}
        self.owes_receipt = False

    def send(self, frame, seat=None):
        if not self.is_chunked:
            self.publish(frame, seat)
            return
        view = self.view  # [R1]
        chunks = cut_into_chunks(frame.to_bytes(), view.digest, view.seat, self.numbered + 1, STEP)
        self.numbered += len(chunks)
        self.waiting += [(chunk, seat) for chunk in chunks]

    def publish(self, frame, seat):
        self.link.send_frame(frame, None if seat is None else self.view.peers[seat])

    def has_room(self, seat):  # [R4]
        receipts = self.view.said(seat).progress["receipts"]
        reached = max(
            (r.get("chunk", 0) for r in receipts if r["seat"] == self.view.seat), default=0
        )
        self.in_flight[seat] = [number for number in self.in_flight[seat] if number > reached]
        return len(self.in_flight[seat]) < (LATER_FLIGHT if reached else FIRST_FLIGHT)

    def flush(self, retry):
        while self.waiting:
            chunk, seat = self.waiting[0]
            receivers = self.view.others if seat is None else [seat]
            if not all(map(self.has_room, receivers)) and time.monotonic() - self.sent_at < retry:
                return
            self.publish(*self.waiting.popleft())
            self.sent_at = time.monotonic()
            for receiver in receivers:
                self.in_flight[receiver].append(chunk.generation)

    def assemble(self, chunk):  # [R2]
        """The frame that this chunk completes, or None."""
        self.highest[chunk.seat] = max(chunk.generation, self.highest.get(chunk.seat, 0))
        self.owes_receipt = True
        whole = self.assemblers[chunk.seat].add(chunk)
        return whole and parse_frame(whole)

    def receipts(self):  # [R3]
        self.owes_receipt = False
        return [{"seat": seat, "chunk": number} for seat, number in self.highest.items()]
