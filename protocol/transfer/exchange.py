"""The exchange of data in one view: sending, flow control, and everyone's progress."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_WINDOW_BYTES, MAX_WINDOW_FRAMES, MAX_WINDOW_GENERATIONS
from mergecast.protocol.messages.datagrams import DatagramCodec
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import RECEIPTS, Hello, Progress, Receipt, Want
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.carrier import Carrier
from mergecast.protocol.session.actions import Outbox
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.flight import Flight
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task
from mergecast.protocol.transfer.receiving import Receiver
from mergecast.protocol.transfer.relay import Relay

_PROBES_BEFORE_TOP_UPS = 3


class Exchange:
    """Senders keep within a window past the slowest member, which bounds every queue on the way."""

    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        outbox: Outbox,
        view: str,
        codes: Sequence[Code],
        members: Mapping[Address, Hello],
        seat: int,
    ) -> None:
        self.receiver = Receiver(ledger, outbox, codes, tuple(members), seat, self._window)
        senders = len({n for code in codes for n, rate in enumerate(code.rates) if rate})
        new_flight = partial(Flight, senders, settings.retry(len(members)))
        gives_receipts = [RECEIPTS in hello.features for hello in members.values()]
        flights = [new_flight() for _ in members] if all(gives_receipts) else []
        self._relay = Relay(outbox, tuple(members), seat, flights)
        self._takes_receipts = gives_receipts
        self.carrier = None
        if settings.channel and codes:
            codec = DatagramCodec(settings.swarm, settings.key)
            self.carrier = Carrier(
                settings.channel,
                codec,
                ledger,
                outbox,
                self.receiver,
                self._relay,
                codes,
                members,
                seat,
                new_flight,
            )
        self._ledger, self._outbox = ledger, outbox
        self._view, self._codes, self._seat = view, codes, seat
        self._totals = [sum(code.rates) for code in codes]
        self._sent = 0
        self._peers_work = 0
        self._work_seen = ledger.work
        self._requests: dict[int, dict[int, set[int]]] = {}
        """The seats that have asked, by generation and column."""
        self._chunks = 0
        start = Progress(view=view, generations=len(codes), done=0, sent=0, work=0, finished=False)
        self._progress = {other: start for other in range(len(members)) if other != seat}

    @property
    def is_received(self) -> bool:
        return self.receiver.done == len(self._codes)

    @property
    def deadline(self) -> float:
        return min(self._relay.deadline, self.carrier.deadline if self.carrier else math.inf)

    @property
    def arrivals(self) -> int:
        """Rises with whatever a sender awaits a receipt for."""
        return self._chunks + (self.carrier.arrivals if self.carrier else 0)

    @property
    def unfinished(self) -> list[int]:
        return [seat for seat, progress in self._progress.items() if not progress.finished]

    def has_finished(self, seat: int) -> bool:
        return self._progress[seat].finished

    def awaited(self) -> list[int]:
        """The senders that we wait for, or else the slowest receivers."""
        slowest = [seat for seat in self.unfinished if self._progress[seat].done == self._floor]
        return sorted({*self.receiver.awaited(), *slowest})

    def progress(self, *, finished: bool) -> Progress:
        return Progress(
            view=self._view,
            generations=len(self._codes),
            done=self.receiver.done,
            sent=int(min(self._sent, self._relay.first_unsent)),
            work=self._ledger.work,
            finished=finished,
            unheard=self.carrier.unheard if self.carrier else (),
        )

    def receipts(self, now: float) -> tuple[Receipt, ...]:
        fields = self.carrier.receipts(now) if self.carrier else {}
        for seat, seq in self._relay.heard.items():
            fields.setdefault(seat, {})["chunk"] = seq
        return tuple(
            Receipt(seat=seat, **fields[seat])
            for seat in sorted(fields)
            if self._takes_receipts[seat]
        )

    def has_moved(self) -> bool:
        """Whether any member has got further since the last call."""
        work, self._work_seen = self._work_seen, self._ledger.work + self._peers_work
        return self._work_seen > work

    def on_progress(self, seat: int, progress: Progress, now: float) -> None:
        known, self._progress[seat] = self._progress[seat], progress
        if self.carrier:
            self.carrier.on_progress(seat, progress)
        if receipt := next((each for each in progress.receipts if each.seat == self._seat), None):
            self._relay.on_receipt(seat, receipt.chunk, now)
            if self.carrier:
                self.carrier.on_receipt(seat, receipt, now)
        # The first report's count includes work from earlier views, which proves nothing.
        is_first = not known.work and not known.done
        self._peers_work += progress.done > known.done or (
            progress.work > known.work and not is_first
        )

    def on_want(self, seat: int, want: Want) -> None:
        if want.generation < len(self._codes):
            has = self._codes[want.generation].generation.has_sets[self._seat]
            ours = {w.column for w in want.packets if w.seat == self._seat and has >> w.column & 1}
            if ours and len(self._requests) < MAX_WINDOW_GENERATIONS:
                for column in ours:
                    askers = self._requests.setdefault(want.generation, {})
                    askers.setdefault(column, set()).add(seat)

    def on_frame(self, frame: Frame, now: float, *, is_private: bool) -> None:
        if frame.seat != self._seat and frame.seat not in self._progress:
            raise MessageError("not-a-member")
        if frame.kind is Kind.CHUNK:
            self._chunks += frame.seat != self._seat
            whole = self._relay.on_chunk(frame, now, is_private=is_private)
            self._ledger.work += 1  # On a slow link, a whole frame can take longer than a stall.
            if not whole:
                return
            frame = whole
        if frame.seat == self._seat:
            return
        if frame.generation >= self._window(self.receiver.done).stop:
            raise MessageError("overflow")
        self.receiver.receive(frame)

    def advance(self, now: float) -> None:
        if self.carrier:
            self.carrier.advance(now, self._floor)
        self._relay.advance(now, self._floor)

    def on_stall(self, probes: int) -> None:
        if self.carrier and probes < _PROBES_BEFORE_TOP_UPS:  # repair datagrams are cheaper
            return
        sent = {seat: progress.sent for seat, progress in self._progress.items()}
        self.receiver.on_stall(sent)

    def next_task(self, seeds: Sequence[int]) -> Task | None:
        """Others wait for what we send, so that comes before our own decoding."""
        layout = self._ledger.layout
        if self._requests and not self._relay.is_sending_top_ups:
            code = self._codes[min(self._requests)]
            askers = self._requests.pop(code.number)
            run = partial(jobs.read_plain, layout, code, sorted(askers))
            return Task(run, partial(self._send_top_ups, code, askers))
        self._sent = max(self._sent, self._floor)
        while self._sent < self._window(self._floor).stop:
            code = self._codes[self._sent]
            if code.rates[self._seat]:
                run = partial(jobs.encode, layout, code, seeds[code.number], self._seat)
                return Task(run, partial(self._send_rows, code))
            self._sent += 1
        return self.receiver.next_task(seeds)

    @property
    def _floor(self) -> int:
        """The first generation that some other member still needs."""
        return min([len(self._codes), *(progress.done for progress in self._progress.values())])

    def _window(self, start: int) -> range:
        room = min(MAX_WINDOW_FRAMES, MAX_WINDOW_BYTES // self._ledger.layout.manifest.piece_size)
        stop = start
        for total in self._totals[start : start + MAX_WINDOW_GENERATIONS]:
            if (room := room - total) < 0:
                break
            stop += 1
        return range(start, stop)

    def _send_rows(self, code: Code, result: Result) -> None:
        rows = self._frames(Kind.CODED, code, result)
        if self.carrier:
            self.carrier.send_rows(rows)
        else:
            needy = [seat for seat in self._progress if not code.generation.held_by(seat).all()]
            self._relay.send(rows, needy, spare=False)
        self._sent = code.number + 1
        self._ledger.work += 1

    def _send_top_ups(
        self, code: Code, askers: Mapping[int, Collection[int]], result: Result
    ) -> None:
        for frame in self._frames(Kind.PLAIN, code, result):
            self._relay.send([frame], askers[frame.position], spare=False)

    def _frames(self, kind: Kind, code: Code, result: Result) -> list[Frame]:
        payloads = result.payloads.items()
        frames = [Frame(kind, code.view, self._seat, code.number, *each) for each in payloads]
        for frame in frames:
            self._outbox.count_sent(frame)
        return frames
