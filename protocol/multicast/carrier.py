"""Rows by multicast, and through the broker for the members that datagrams do not reach."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from mergecast.protocol.carrying.relay import Relay
from mergecast.protocol.carrying.rows import Carrier, Load, RowSink
from mergecast.protocol.errors import MessageError, listed
from mergecast.protocol.interface.channel import DEFAULT_RATE, FASTEST_RATE
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_SENDERS_REPORTED
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.messages.datagrams import Arrivals
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import RECEIPTS, ZSTD, Nack, Progress, Receipt
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.audience import Audience
from mergecast.protocol.multicast.blocks import blocks_of
from mergecast.protocol.multicast.listener import Listener
from mergecast.protocol.multicast.pacing import Pacer
from mergecast.protocol.multicast.path import FIRST_RATE, Path
from mergecast.protocol.multicast.sender import Sender

FEEDBACK_INTERVAL = 0.4

_CATCH_UP_TIME, _MOST_EVENING_OUT = 2.0, 0.4


class MulticastCarrier(Carrier):
    repairs_losses = True

    def __init__(
        self,
        relay: Relay,
        loads: Sequence[Load],
        sink: RowSink,
        settings: Settings,
        outbox: Outbox,
        seating: Seating,
        seat: int,
        new_path: Callable[[Address, float, float], Path],
    ) -> None:
        super().__init__(relay, loads)
        channel, seats = settings.channel, range(len(seating))
        assert channel
        self._sink, self._outbox, self._seating, self._seat = sink, outbox, seating, seat
        self._channel, self._view = channel, bytes.fromhex(seating.digest)[:8]
        relay.counter.relays_for_multicast = True
        self._feedback_at = -math.inf
        self._has_news = False
        self._spoke: set[int] = set()
        self._published: set[int] = set()
        self._unheard: tuple[int, ...] = ()

        tuned = {n for n in seats if seating.hellos[n].multicast == str(channel)} - {seat}
        sizes = [[load.rates[n] * load.row_bytes for load in loads] for n in seats]
        self._listeners = {
            n: Listener(n, blocks_of(sizes[n]), partial(sink.needs_rows, n))
            for n in tuned
            if any(sizes[n])
        }
        # Shares in proportion to the data add up to the rate, and end together.
        share = sum(sizes[seat]) / max(1, sum(sum(sizes[n]) for n in (*tuned, seat)))
        first_rate = channel.rate / 8 if channel.rate else FIRST_RATE
        measured = {n for n in tuned if RECEIPTS in seating.hellos[n].features}
        needy = {n for load in loads for n in load.needy} - {seat}
        paths = {n: new_path(seating.addresses[n], first_rate, share) for n in tuned if share}
        self._audience = Audience(needy, paths, measured & paths.keys())
        limit = channel.rate or (FASTEST_RATE if measured == tuned else DEFAULT_RATE)
        self._own_bytes = sum(sizes[seat])
        self._pacer, self._sender = Pacer(share * limit), None
        if share:
            codec, blocks = outbox.datagram_codec, blocks_of(sizes[seat])
            compressor = Compressor() if seating.all_have(ZSTD) else None
            self._sender = Sender(outbox, codec, self._view, seat, blocks, self._pacer, compressor)

    @property
    def deadline(self) -> float:
        sending = math.inf
        if self._sender and self._audience.is_listening:
            sending = self._sender.deadline(self._audience.space)
        return min(sending, self._feedback_at if self._has_news else math.inf)

    @property
    def arrivals(self) -> int:
        return sum(listener.arrivals for listener in self._listeners.values())

    @property
    def unheard(self) -> tuple[int, ...]:
        return self._unheard

    def send_rows(self, rows: Sequence[Frame]) -> None:
        assert self._sender
        self._sender.add_stream(rows[0].generation, b"".join(row.payload for row in rows))
        self._send_by_broker(rows)

    def receipts(self) -> list[Receipt]:
        return [each.receipt() for each in self._listeners.values() if each.has_heard]

    def laggards(self) -> set[int]:
        return super().laggards() | self._audience.laggards()

    def forget(self, seat: int) -> None:
        super().forget(seat)
        self._audience.forget(seat)

    def on_datagrams(self, arrivals: Arrivals) -> None:
        if arrivals.view != self._view:
            raise MessageError("other-view")
        if listener := self._listeners.get(arrivals.seat):
            self._has_news = True
            if listener.receive(arrivals.datagrams, arrivals.latest_at):
                self._sink.note_work()
        elif arrivals.seat != self._seat:
            raise MessageError("not-a-member")

    def on_datagrams_sent(self, now: float) -> None:
        self._audience.on_left(now)

    def on_nack(self, seat: int, nack: Nack, now: float) -> None:
        audience = self._audience
        for reception in nack.senders if seat not in audience.served_by_broker else ():
            if self._sender and reception.seat == self._seat:
                self._sender.on_reception(reception)
                audience.on_reception(seat, reception, now)

    def on_progress(self, seat: int, progress: Progress, now: float) -> None:
        audience = self._audience
        self._spoke.add(seat)
        if progress.done >= len(self._loads):
            audience.on_satisfied(seat)
        if (
            self._sender
            and self._seat in progress.unheard
            and seat not in audience.served_by_broker
        ):
            audience.on_unheard(seat)
            # Once several are served, the rows so far go to everybody, which later ones hear too.
            for number, stream in self._sender.streams.items():
                if number >= progress.done and number not in self._published:
                    self._send_by_broker(self._rows(self._seat, number, stream))
        if receipt := progress.receipt_for(self._seat):
            audience.on_receipt(seat, receipt, now)

    def advance(self, now: float, floor: int) -> None:
        for seat, listener in self._listeners.items():
            listener.forget_below(self._sink.done)
            for number, stream in listener.take_streams():
                if self._sink.needs_rows(seat, number):
                    self._sink.receive_rows(self._rows(seat, number, stream))
        self._notice_silence(now)
        if self._has_news and now >= self._feedback_at:
            self._feedback_at, self._has_news = now + FEEDBACK_INTERVAL, False
            self._report_losses()
        if self._sender:
            self._sender.release(floor)
            if self._audience.is_listening:
                self._send(self._sender, now)

    def _send(self, sender: Sender, now: float) -> None:
        rate = self._audience.rate
        self._pacer.keep_below(rate * _evening_out(self._lead(sender) / rate))
        self._audience.give_up_on_the_silent(now)
        if size := sender.send(now, self._audience.space):
            self._audience.on_sent(sender.seq, size, now)
        blocks, on_wire = sender.take_sent()
        self._relay.counter.on_wire(on_wire)
        for generation, offset, symbols, symbol_bytes in blocks:
            rates, length, _ = self._loads[generation]
            rows = min(rates[self._seat], (offset + symbols * symbol_bytes) // length)
            self._relay.counter.on_multicast(generation, rows, length)

    def _lead(self, sender: Sender) -> float:
        """The bytes by which we are further through our rows than all senders are on average."""
        heard = [each for each in self._listeners.values() if not each.is_unheard]
        fronts, counts = map(
            sum, zip(sender.progress, *(each.progress for each in heard), strict=True)
        )
        front, count = sender.progress
        return float(self._own_bytes * (front / count - fronts / counts))

    def _report_losses(self) -> None:
        receptions = [r for each in self._listeners.values() if (r := each.reception())]
        for start in range(0, len(receptions), MAX_SENDERS_REPORTED):
            batch = tuple(receptions[start : start + MAX_SENDERS_REPORTED])
            nack = Nack(view=self._seating.digest, senders=batch)
            self._outbox.send(nack, as_report=self._seating.is_crowd)

    def _notice_silence(self, now: float) -> None:
        for seat in self._spoke & self._listeners.keys():
            self._listeners[seat].on_word_over_mqtt(now)
        self._spoke.clear()
        unheard = tuple(seat for seat, each in self._listeners.items() if each.is_unheard)
        if unheard and not self._unheard:
            names = listed([self._seating.ids[seat] for seat in unheard])
            advice = f"{self._channel.advice}; check --interface too"
            news = f"multicast from {names} does not arrive; using MQTT instead ({advice})"
            self._outbox.add(Notice(news))
            self._outbox.count_fallback()
        self._unheard = unheard

    def _send_by_broker(self, rows: Sequence[Frame]) -> None:
        """One member gets its own copy. For more, one publish keeps our queue to the window."""
        needy = self._audience.served_by_broker & self._loads[rows[0].generation].needy
        if len(needy) > 1:
            self._published.add(rows[0].generation)
        if needy:
            self._relay.send(rows, needy, spare=True)

    def _rows(self, seat: int, number: int, stream: bytes) -> list[Frame]:
        rates, length, _ = self._loads[number]
        view, starts = self._seating.digest, range(0, rates[seat] * length, length)
        return [
            Frame(FrameKind.CODED, view, seat, number, row, stream[start : start + length])
            for row, start in enumerate(starts)
        ]


def _evening_out(seconds_ahead: float) -> float:
    """Each sender finds its rate alone, but a generation is of use only once all have sent it."""
    return 1 - max(-_MOST_EVENING_OUT, min(seconds_ahead / _CATCH_UP_TIME, _MOST_EVENING_OUT))
