"""Counting what a member sends in a view as it leaves, since queued rows are often dropped."""

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import Output


class OutputCounter:
    """A row counts once, though it may go both by multicast and through the broker."""

    def __init__(self, outbox: Outbox, planned: int) -> None:
        self.relays_for_multicast = False
        self._outbox, self._planned = outbox, planned
        self._frames = self._bytes = self._wire = 0
        self._rows: dict[int, int] = {}
        """For each generation, a bitmap of the rows that have gone."""

    @property
    def output(self) -> Output | None:
        if not (self._planned or self._frames):
            return None
        return Output(
            planned=self._planned, frames=self._frames, bytes=self._bytes, wire=self._wire
        )

    def on_published(self, frame: Frame) -> None:
        if frame.kind is FrameKind.PLAIN:
            self._count(1, len(frame.payload))
            return
        self._outbox.count_relayed(int(self.relays_for_multicast))
        self._on_rows(frame.generation, 1 << frame.position, len(frame.payload))

    def on_multicast(self, generation: int, leading_rows: int, row_bytes: int) -> None:
        self._on_rows(generation, (1 << leading_rows) - 1, row_bytes)

    def on_wire(self, size: int) -> None:
        self._wire += size
        self._outbox.count_wire(size)

    def _on_rows(self, generation: int, rows: int, row_bytes: int) -> None:
        before = self._rows.get(generation, 0)
        self._rows[generation] = before | rows
        self._count((rows & ~before).bit_count(), row_bytes)

    def _count(self, frames: int, each: int) -> None:
        self._frames += frames
        self._bytes += frames * each
        self._outbox.count_sent(frames, frames * each)
