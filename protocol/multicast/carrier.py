"""Multicast for one exchange: who is reached by datagrams, and who has to be served over MQTT."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError, listed
from mergecast.protocol.limits import MAX_SENDERS_REPORTED
from mergecast.protocol.messages.datagrams import Datagram, DatagramCodec
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import RECEIPTS, Hello, Nack, Progress, Receipt
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.blocks import blocks_of
from mergecast.protocol.multicast.channel import DEFAULT_RATE, FASTEST_RATE, Channel
from mergecast.protocol.multicast.listener import Listener
from mergecast.protocol.multicast.pacing import Pacer
from mergecast.protocol.multicast.path import FIRST_RATE, Path
from mergecast.protocol.multicast.sender import Sender
from mergecast.protocol.session.actions import Outbox
from mergecast.protocol.session.events import Notice
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.flight import Flight
from mergecast.protocol.transfer.ledger import Ledger
from mergecast.protocol.transfer.receiving import Receiver
from mergecast.protocol.transfer.relay import Relay

FEEDBACK_INTERVAL = 0.4

_PATIENCE = 3.0


class Carrier:
    def __init__(
        self,
        channel: Channel,
        codec: DatagramCodec,
        ledger: Ledger,
        outbox: Outbox,
        receiver: Receiver,
        relay: Relay,
        codes: Sequence[Code],
        members: Mapping[Address, Hello],
        seat: int,
        new_flight: Callable[[], Flight],
    ) -> None:
        self._mqtt = relay
        self._heard_at: dict[int, float] = {}
        self._satisfied: set[int] = set()
        self._given_up: set[int] = set()
        self._full_since: dict[int, float] = {}
        self._ledger, self._outbox, self._receiver = ledger, outbox, receiver
        self._codes, self._addresses, self._seat = codes, tuple(members), seat
        self._view = bytes.fromhex(codes[0].view)[:8]
        self._lengths = [jobs.frame_length(ledger.layout, code) for code in codes]
        self._feedback_at = -math.inf
        self._has_news = False
        self._spoke: set[int] = set()
        self._published: set[int] = set()
        self.unheard: tuple[int, ...] = ()
        """The senders whose datagrams do not reach us."""

        seats = range(len(members))
        tuned = {n for n, hello in enumerate(members.values()) if hello.multicast == str(channel)}
        tuned.add(seat)
        lacking = {n for n in seats if any(not c.generation.held_by(n).all() for c in codes)}
        self._audience = lacking - {seat}
        self._relayed = self._audience - tuned
        """The members that get our rows over MQTT."""
        sizes = [[c.rates[n] * self._lengths[c.number] for c in codes] for n in seats]
        self._listeners = {
            n: Listener(n, blocks_of(sizes[n]), partial(receiver.needs_rows, n))
            for n in tuned - {seat}
            if any(sizes[n])
        }
        self._sender = None
        # Shares in proportion to the data add up to the rate, and end together.
        share = sum(sizes[seat]) / max(1, sum(sum(sizes[n]) for n in tuned))
        self._paths = {
            n: Path(new_flight(), share * (channel.rate / 8 if channel.rate else FIRST_RATE))
            for n, hello in enumerate(members.values())
            if n in tuned - {seat} and RECEIPTS in hello.features
        }
        is_measured = self._paths.keys() == tuned - {seat}
        self._pacer = Pacer(
            share * (channel.rate or (FASTEST_RATE if is_measured else DEFAULT_RATE))
        )
        if share:
            blocks = blocks_of(sizes[seat])
            self._sender = Sender(outbox, codec, self._view, seat, blocks, self._pacer)

    @property
    def arrivals(self) -> int:
        return sum(listener.arrivals for listener in self._listeners.values())

    @property
    def deadline(self) -> float:
        sending = math.inf
        if self._sender and self._is_listened_to:
            sending = self._sender.deadline(self._room)
        return min(sending, self._feedback_at if self._has_news else math.inf)

    def send_rows(self, frames: Sequence[Frame]) -> None:
        assert self._sender
        self._sender.streams[frames[0].generation] = b"".join(frame.payload for frame in frames)
        self._relay(frames, self._relayed)

    def receipts(self, now: float) -> dict[int, dict[str, int]]:
        """The multicast fields of a `Receipt` for each sender that has been heard."""
        fields = {}
        for seat, heard_at in self._heard_at.items():
            seq, received = self._listeners[seat].tally
            held = round(1000 * max(0, now - heard_at))
            fields[seat] = {"datagram": seq, "received": received, "held": held}
        return fields

    def on_receipt(self, seat: int, receipt: Receipt, now: float) -> None:
        if path := self._paths.get(seat):
            path.on_receipt(receipt.datagram, receipt.received, now - receipt.held / 1000)
            if path.flight.room > 0:
                self._given_up.discard(seat)

    def on_datagram(self, datagram: Datagram, now: float) -> None:
        if datagram.view != self._view:
            raise MessageError("other-view")
        if listener := self._listeners.get(datagram.seat):
            self._has_news, self._heard_at[datagram.seat] = True, now
            self._ledger.work += listener.receive(datagram)
        elif datagram.seat != self._seat:
            raise MessageError("not-a-member")

    def on_nack(self, seat: int, nack: Nack) -> None:
        for reception in nack.senders:
            if self._sender and reception.seat == self._seat and seat not in self._relayed:
                self._sender.on_reception(reception)
                if seat not in self._paths:
                    self._pacer.on_report(seat, reception.seq, reception.received)

    def on_progress(self, seat: int, progress: Progress) -> None:
        self._spoke.add(seat)
        if progress.done >= len(self._codes):
            self._satisfied.add(seat)
        if self._sender and self._seat in progress.unheard and seat not in self._relayed:
            self._relayed.add(seat)
            # Once several are served, the rows so far go to everybody, which later ones hear too.
            for number, stream in self._sender.streams.items():
                if number >= progress.done and number not in self._published:
                    self._relay(self._rows(self._seat, number, stream), self._relayed)

    def advance(self, now: float, floor: int) -> None:
        for seat, listener in self._listeners.items():
            listener.forget_below(self._receiver.done)
            for number, stream in listener.take_streams():
                if self._receiver.needs_rows(seat, number):
                    self._receiver.receive_rows(self._rows(seat, number, stream))
        self._notice_silence(now)
        if self._has_news and now >= self._feedback_at:
            self._feedback_at, self._has_news = now + FEEDBACK_INTERVAL, False
            receptions = [r for each in self._listeners.values() if (r := each.reception())]
            for start in range(0, len(receptions), MAX_SENDERS_REPORTED):
                batch = tuple(receptions[start : start + MAX_SENDERS_REPORTED])
                self._outbox.send(Nack(view=self._codes[0].view, senders=batch))
        if self._sender:
            self._sender.release(floor)
            if self._is_listened_to:
                self._send(self._sender, now)

    def _send(self, sender: Sender, now: float) -> None:
        heeded = self._heeded_paths()
        self._pacer.ceiling = min((path.rate for path in heeded.values()), default=math.inf)
        for seat, path in heeded.items():
            if path.flight.room <= 0 and now >= self._full_since.setdefault(seat, now) + _PATIENCE:
                self._given_up.add(seat)
            elif path.flight.room > 0:
                self._full_since.pop(seat, None)
        if size := sender.send(now, self._room):
            for path in self._paths.values():
                path.flight.on_sent(sender.seq, size, now)

    def _heeded_paths(self) -> dict[int, Path]:
        """One that needs no datagrams is not flooded either, for as long as it gives receipts."""
        waiting = self._audience - self._relayed - self._satisfied
        return {
            seat: path
            for seat, path in self._paths.items()
            if seat in waiting or (path.is_confirmed and seat not in self._given_up)
        }

    @property
    def _room(self) -> float:
        return min((path.flight.room for path in self._heeded_paths().values()), default=math.inf)

    @property
    def _is_listened_to(self) -> bool:
        return not self._audience <= self._relayed

    def _notice_silence(self, now: float) -> None:
        for seat in self._spoke & self._listeners.keys():
            self._listeners[seat].on_word_over_mqtt(now)
        self._spoke.clear()
        unheard = tuple(seat for seat, each in self._listeners.items() if each.is_unheard)
        if unheard and not self.unheard:
            names = listed([self._addresses[seat].id for seat in unheard])
            self._outbox.add(Notice(f"multicast from {names} does not arrive; using MQTT instead"))
        self.unheard = unheard
        self._outbox.counters.served_over_mqtt |= bool(unheard)

    def _relay(self, frames: Sequence[Frame], seats: set[int]) -> None:
        """One member gets its own copy. For more, one publish keeps our queue to the window."""
        generation = self._codes[frames[0].generation].generation
        needy = [seat for seat in sorted(seats) if not generation.held_by(seat).all()]
        if len(needy) > 1:
            self._published.add(frames[0].generation)
        if needy:
            self._mqtt.send(frames, needy, spare=True)

    def _rows(self, seat: int, number: int, stream: bytes) -> list[Frame]:
        code, length = self._codes[number], self._lengths[number]
        return [
            Frame(
                Kind.CODED, code.view, seat, number, row, stream[row * length : (row + 1) * length]
            )
            for row in range(code.rates[seat])
        ]
