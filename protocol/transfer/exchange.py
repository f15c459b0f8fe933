"""The exchange of data in one view: sending, flow control, and everyone's progress."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.carrying.output import OutputCounter
from mergecast.protocol.carrying.relay import Relay
from mergecast.protocol.carrying.rows import Carrier, Load
from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.events import Progressed
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.limits import MAX_WINDOW_BYTES, MAX_WINDOW_FRAMES, MAX_WINDOW_GENERATIONS
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.messages.datagrams import Arrivals
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import RECEIPTS, ZSTD, Nack, Progress, Receipt, Want
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.multicast.carrier import MulticastCarrier
from mergecast.protocol.transfer import row_jobs
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.laggards import Laggards
from mergecast.protocol.transfer.ledger import Ledger, Task
from mergecast.protocol.transfer.receiving import Receiver
from mergecast.protocol.transfer.reporting import Reporter

_PROBES_BEFORE_TOP_UPS = 3
_RETRIES_OF_LAG = 1.5


class Exchange:
    """Senders keep within a window past the slowest member, which bounds every queue on the way."""

    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        outbox: Outbox,
        statement: Statement,
        seating: Seating,
        seat: int,
        codes: Sequence[Code],
    ) -> None:
        view, members = seating.digest, seating.members
        self._ledger, self._outbox, self._seating = ledger, outbox, seating
        self._view, self._codes, self._seat, self._channel = view, codes, seat, settings.channel
        self._receiver = Receiver(ledger, outbox, codes, seating.addresses, seat, self._window)
        self.senders = {n for code in codes for n, rate in enumerate(code.rates) if rate}
        self.dropped: set[int] = set()
        """The seats that the senders have gone on without, before those had finished."""
        self.hears_only_senders = (
            seating.is_crowd and bool(self.senders) and seat not in self.senders
        )
        self._reporter = Reporter(statement, seating.weight, is_listener=self.hears_only_senders)
        loads = [_load(ledger, code) for code in codes]
        self._listeners = {n for load in loads for n in load.needy} - self.senders
        # Only a keeper that serves pulls gives a member another way to its data.
        has_other_way = seating.has_keeper and any(h.role.keeps and h.offer for h in seating.hellos)
        self._droppable = {
            n
            for n in (self._listeners if has_other_way and seat in self.senders else ())
            if seating.hellos[n].can_pull
        }
        self._laggards = Laggards(_RETRIES_OF_LAG * settings.retry(seating.weight))
        new_flight = partial(Flight, len(self.senders), settings.headroom(seating.weight))
        self._gives_receipts = seating.all_have(RECEIPTS)
        peers = seating.addresses if self._gives_receipts else ()
        flights = [ledger.paths.by_broker(peer, new_flight()) for peer in peers]
        compressor = Compressor() if seating.all_have(ZSTD) else None
        self._counter = OutputCounter(outbox, sum(code.rates[seat] for code in codes))
        self._relay = Relay(outbox, seating.addresses, seat, flights, self._counter, compressor)
        self._carrier = Carrier(self._relay, loads)
        if settings.channel and codes:
            new_path = partial(ledger.paths.by_multicast, new_flight)
            self._carrier = MulticastCarrier(
                self._relay, loads, self._receiver, settings, outbox, seating, seat, new_path
            )
        self._totals = [sum(code.rates) for code in codes]
        self._sent = 0
        self._peers_work = self._listeners_work = 0
        self._work_seen = ledger.work
        self._requests: dict[int, dict[int, set[int]]] = {}
        """The seats that have asked, by generation and column."""
        self._chunks = 0
        start = Progress(view=view, generations=len(codes), done=0, sent=0, work=0, finished=False)
        self._progress = {other: start for other in range(len(members)) if other != seat}
        self._floor = self._find_floor()
        """The first generation that some other member still needs."""

    @property
    def is_received(self) -> bool:
        return self._receiver.done == len(self._codes)

    @property
    def has_had_data(self) -> bool:
        return bool(self._chunks or self._carrier.arrivals or self._outbox.counters.pieces_received)

    @property
    def is_deaf(self) -> bool:
        """Whether some sender's multicast does not arrive."""
        return bool(self._carrier.unheard)

    @property
    def bytes_reached(self) -> tuple[int, int]:
        """How far through the plan's rows this member is, at least and at most."""
        done, size = self._receiver.done, self._ledger.layout.manifest.piece_size
        return size * sum(self._totals[:done]), size * sum(self._totals[: done + 1])

    @property
    def deadline(self) -> float:
        look_at = self._laggards.look_at if self._droppable and self.is_under_way else math.inf
        return min(self._relay.deadline, self._carrier.deadline, look_at)

    @property
    def is_under_way(self) -> bool:
        """Whether some other member still needs rows."""
        return self._floor < len(self._codes)

    @property
    def is_half_done(self) -> bool:
        return 2 * self._floor >= len(self._codes)

    @property
    def report_at(self) -> float:
        return self._reporter.deadline

    @property
    def unfinished(self) -> list[int]:
        heeded = self._progress.keys() - self.dropped
        return [seat for seat in sorted(heeded) if not self._progress[seat].finished]

    def has_finished(self, seat: int) -> bool:
        if seat == self._seat:
            return self._reporter.has_said_finished
        return self._progress[seat].finished

    def awaited(self) -> list[int]:
        """The senders that we wait for, or else the slowest receivers."""
        if self.hears_only_senders:
            return self._receiver.awaited() or (sorted(self.senders) if self.unfinished else [])
        floor = self._floor
        slowest = [seat for seat in self.unfinished if self._progress[seat].done == floor]
        return sorted({*self._receiver.awaited(), *slowest})

    def drop(self, seats: Iterable[int]) -> None:
        """Go on without these, which send nothing."""
        for seat in set(seats) - self.senders - self.dropped:
            if not self.has_finished(seat):
                self.dropped.add(seat)
            if seat != self._seat:
                self._carrier.forget(seat)
                self._droppable.discard(seat)
        self._floor = self._find_floor()

    def report(self, now: float, pause: float, *, folder_is_finished: bool) -> None:
        is_finished = folder_is_finished and self.is_received
        progress = Progress(
            view=self._view,
            generations=len(self._codes),
            done=self._receiver.done,
            sent=int(min(self._sent, self._relay.first_unsent)),
            work=self._ledger.work + self._listeners_work,
            finished=is_finished,
            whole=is_finished and not self._ledger.lacks,
            unheard=self._carrier.unheard,
            output=self._counter.output,
            dropped=tuple(sorted(self.dropped)) or None if self._seat in self.senders else None,
        )
        # Where receipts come anyway, senders need no news of each generation at once.
        window = self._window(self._receiver.done if self.hears_only_senders else self._floor)
        is_last = window.stop == len(self._codes)
        stride = (window.stop + 1 if is_last else len(window) // 4) if self._gives_receipts else 0
        arrivals = self._chunks + self._carrier.arrivals
        self._reporter.report(progress, arrivals, self._receipts, now, pause, stride)

    def has_moved(self) -> bool:
        """Whether any member has got further since the last call."""
        work, self._work_seen = self._work_seen, self._ledger.work + self._peers_work
        return self._work_seen > work

    def receive(self, seat: int, message: Progress | Want | Nack, now: float) -> None:
        if seat in self.dropped:
            return
        if isinstance(message, Progress):
            self._on_progress(seat, message, now)
        elif isinstance(message, Want):
            self._on_want(seat, message)
        else:
            self._carrier.on_nack(seat, message, now)

    def on_own_progress(self) -> None:
        self._reporter.on_echo()

    def on_datagrams(self, arrivals: Arrivals) -> None:
        self._carrier.on_datagrams(arrivals)

    def on_datagrams_sent(self, now: float) -> None:
        self._carrier.on_datagrams_sent(now)

    def _receipts(self) -> tuple[Receipt, ...]:
        receipts = {receipt.seat: receipt for receipt in self._carrier.receipts()}
        for seat, seq in self._relay.heard.items():
            receipts[seat] = receipts.get(seat, Receipt(seat=seat)).model_copy(
                update={"chunk": seq}
            )
        hellos = self._seating.hellos
        return tuple(receipts[n] for n in sorted(receipts) if RECEIPTS in hellos[n].features)

    def _on_progress(self, seat: int, progress: Progress, now: float) -> None:
        known, self._progress[seat] = self._progress[seat], progress
        if progress.done != known.done:
            self._floor = self._find_floor()
        if progress.dropped and seat in self.senders and self._seating.is_group:
            self.drop(each for each in progress.dropped if each < len(self._seating))
        if self._seat in progress.unheard and self._channel:
            self._ledger.deafness.note(self._seating.ids[seat], self._channel, self._outbox)
        if seat in self._droppable and self._seat in progress.unheard:
            self.drop([seat])  # Pulls serve it better than the broker would.
            return
        self._carrier.on_progress(seat, progress, now)
        if (progress.done, progress.finished) != (known.done, known.finished):
            done, id_ = min(progress.done, len(self._codes)), self._seating.ids[seat]
            self._outbox.add(Progressed(id_, done, len(self._codes), progress.whole))
        receipt = progress.receipt_for(self._seat)
        self._relay.on_receipt(seat, receipt.chunk if receipt else 0, now)
        # The first report's count includes work from earlier views, which proves nothing.
        is_first = not known.work and not known.done
        has_worked = progress.done > known.done or (progress.work > known.work and not is_first)
        self._peers_work += has_worked
        if self._seating.is_crowd and self._seat in self.senders and seat not in self.senders:
            self._listeners_work += has_worked  # The other listeners hear of it only through us.

    def _on_want(self, seat: int, want: Want) -> None:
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
        if frame.kind is FrameKind.CHUNK:
            self._chunks += frame.seat != self._seat
            whole = self._relay.on_chunk(frame, now, is_private=is_private)
            self._ledger.note_work()  # On a slow link, a whole frame can take longer than a stall.
            if not whole:
                return
            frame = whole
        if frame.seat == self._seat:
            return
        if frame.generation >= self._window(self._receiver.done).stop:
            raise MessageError("overflow")
        self._receiver.receive(frames.decompressed(frame, self._ledger.layout.manifest.piece_size))

    def advance(self, now: float) -> None:
        if self._droppable and now >= self._laggards.look_at:
            listeners = {seat: self._progress[seat] for seat in self._listeners - self.dropped}
            window = len(self._window(self._floor))
            lagging = self._laggards.find(listeners, self._carrier.laggards(), window, now)
            self.drop(lagging & self._droppable)
        self._carrier.advance(now, self._floor)
        self._relay.advance(now, self._floor)

    def on_stall(self, probes: int, now: float) -> None:
        self._relay.on_receipt(self._seat, 0, now)  # Our probe is back, so our chunks would be.
        if self._carrier.repairs_losses and probes < _PROBES_BEFORE_TOP_UPS:  # That is cheaper.
            return
        sent = {seat: progress.sent for seat, progress in self._progress.items()}
        self._receiver.on_stall(sent)

    def salvage_task(self, seeds: Sequence[int]) -> Task | None:
        return self._receiver.salvage_task(seeds)

    def next_task(self, seeds: Sequence[int]) -> Task | None:
        """Others wait for what we send, so that comes before our own decoding."""
        layout = self._ledger.layout
        if self._requests and not self._relay.is_sending_top_ups:
            code = self._codes[min(self._requests)]
            askers = self._requests.pop(code.number)
            run = partial(row_jobs.read_plain, layout, code, sorted(askers))
            return Task(run, partial(self._send_top_ups, code, askers))
        self._sent = max(self._sent, self._floor)
        while self._sent < self._window(self._floor).stop:
            code = self._codes[self._sent]
            if code.rates[self._seat]:
                run = partial(row_jobs.encode, layout, code, seeds[code.number], self._seat)
                return Task(run, partial(self._send_rows, code))
            self._sent += 1
        return self._receiver.next_task(seeds)

    def _find_floor(self) -> int:
        heeded = (each for seat, each in self._progress.items() if seat not in self.dropped)
        return min([len(self._codes), *(progress.done for progress in heeded)])

    def _window(self, start: int) -> range:
        space = min(MAX_WINDOW_FRAMES, MAX_WINDOW_BYTES // self._ledger.layout.manifest.piece_size)
        stop = start
        for total in self._totals[start : start + MAX_WINDOW_GENERATIONS]:
            if (space := space - total) < 0:
                break
            stop += 1
        return range(start, stop)

    def _send_rows(self, code: Code, result: Result) -> None:
        if rows := self._frames(FrameKind.CODED, code, result):
            self._carrier.send_rows(rows)
        self._sent = code.number + 1
        self._ledger.note_work()

    def _send_top_ups(
        self, code: Code, askers: Mapping[int, Collection[int]], result: Result
    ) -> None:
        for frame in self._frames(FrameKind.PLAIN, code, result):
            self._relay.send([frame], askers[frame.position], spare=False)

    def _frames(self, kind: FrameKind, code: Code, result: Result) -> list[Frame]:
        payloads = result.payloads.items()
        return [Frame(kind, code.view, self._seat, code.number, *each) for each in payloads]


def _load(ledger: Ledger, code: Code) -> Load:
    everything = (1 << len(code.generation.packets)) - 1
    needy = frozenset(n for n, has in enumerate(code.generation.has_sets) if has != everything)
    return Load(code.rates, row_jobs.frame_length(ledger.layout, code), needy)
