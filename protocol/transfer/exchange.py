"""The exchange of data in one view: sending, flow control, and everyone's progress."""

from collections.abc import Mapping, Sequence
from functools import partial

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_WINDOW_BYTES, MAX_WINDOW_FRAMES, MAX_WINDOW_GENERATIONS
from mergecast.protocol.messages.datagrams import DatagramCodec
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import Hello, Progress, Want
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.carrier import Carrier
from mergecast.protocol.session.actions import Outbox
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task
from mergecast.protocol.transfer.receiving import Receiver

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
        self.carrier = None
        if settings.channel and codes:
            codec = DatagramCodec(settings.swarm, settings.key)
            self.carrier = Carrier(
                settings.channel, codec, ledger, outbox, self.receiver, codes, members, seat
            )
        self._ledger, self._outbox = ledger, outbox
        self._view, self._codes, self._seat = view, codes, seat
        self._totals = [sum(code.rates) for code in codes]
        self._sent = 0
        self._peers_work = 0
        self._work_seen = ledger.work
        self._requests: dict[int, set[int]] = {}
        start = Progress(view=view, generations=len(codes), done=0, sent=0, work=0, finished=False)
        self._progress = {other: start for other in range(len(members)) if other != seat}

    @property
    def is_received(self) -> bool:
        return self.receiver.done == len(self._codes)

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
            sent=self._sent,
            work=self._ledger.work,
            finished=finished,
            unheard=self.carrier.unheard if self.carrier else (),
        )

    def has_moved(self) -> bool:
        """Whether any member has got further since the last call."""
        work, self._work_seen = self._work_seen, self._ledger.work + self._peers_work
        return self._work_seen > work

    def on_progress(self, seat: int, progress: Progress) -> None:
        known, self._progress[seat] = self._progress[seat], progress
        if self.carrier:
            self.carrier.on_progress(seat, progress)
        # The first report's count includes work from earlier views, which proves nothing.
        is_first = not known.work and not known.done
        self._peers_work += progress.done > known.done or (
            progress.work > known.work and not is_first
        )

    def on_want(self, want: Want) -> None:
        if want.generation < len(self._codes):
            has = self._codes[want.generation].generation.has_sets[self._seat]
            ours = {w.column for w in want.packets if w.seat == self._seat and has >> w.column & 1}
            if ours and len(self._requests) < MAX_WINDOW_GENERATIONS:
                self._requests.setdefault(want.generation, set()).update(ours)

    def on_frame(self, frame: Frame) -> None:
        if frame.seat == self._seat:
            return
        if frame.seat not in self._progress:
            raise MessageError("not-a-member")
        if frame.generation >= self._window(self.receiver.done).stop:
            raise MessageError("overflow")
        self.receiver.receive(frame)

    def advance(self, now: float) -> None:
        if self.carrier:
            self.carrier.advance(now, self._floor)

    def on_stall(self, probes: int) -> None:
        if self.carrier and probes < _PROBES_BEFORE_TOP_UPS:  # repair datagrams are cheaper
            return
        sent = {seat: progress.sent for seat, progress in self._progress.items()}
        self.receiver.on_stall(sent)

    def next_task(self, seeds: Sequence[int]) -> Task | None:
        """Others wait for what we send, so that comes before our own decoding."""
        layout = self._ledger.layout
        if self._requests:
            code = self._codes[min(self._requests)]
            run = partial(jobs.read_plain, layout, code, sorted(self._requests.pop(code.number)))
            return Task(run, partial(self._send, Kind.PLAIN, code))
        self._sent = max(self._sent, self._floor)
        while self._sent < self._window(self._floor).stop:
            code = self._codes[self._sent]
            if code.rates[self._seat]:
                run = partial(jobs.encode, layout, code, seeds[code.number], self._seat)
                return Task(run, partial(self._send, Kind.CODED, code))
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

    def _send(self, kind: Kind, code: Code, result: Result) -> None:
        payloads = result.payloads.items()
        frames = [Frame(kind, code.view, self._seat, code.number, *each) for each in payloads]
        if self.carrier and kind is Kind.CODED:
            self.carrier.send_rows(frames)
        else:
            for frame in frames:
                self._outbox.send_data(frame)
        if kind is Kind.CODED:
            self._sent = code.number + 1
            self._ledger.work += 1
