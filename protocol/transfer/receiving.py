"""The receiving side of an exchange: collecting frames, decoding, and asking for top-ups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from mergecast.protocol import bitmaps
from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_WANTED
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import Want, Wish
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer import row_jobs
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task


@dataclass
class _Inbox:
    """One generation that still lacks packets. Frames are keyed by seat and position."""

    code: Code
    frame_length: int
    coded: dict[tuple[int, int], bytes] = field(default_factory=dict)
    plain: dict[tuple[int, int], bytes] = field(default_factory=dict)
    wanted: list[int] | None = None
    """Columns needed as top-ups. None until decoding has been tried."""
    asked: set[int] = field(default_factory=set)
    attempts: int = 0
    overdue: bool = False
    """Frames are missing that will not come any more."""
    corrupted: bool = False
    salvaged: bool = False


class Receiver:
    def __init__(
        self,
        ledger: Ledger,
        outbox: Outbox,
        codes: Sequence[Code],
        addresses: Sequence[Address],
        seat: int,
        window: Callable[[int], range],
    ) -> None:
        self._window = window
        self._losses_seen = ledger.losses
        self._reopened: set[int] = set()
        self._ledger, self._outbox = ledger, outbox
        self._codes, self._addresses, self._seat = codes, addresses, seat
        useless = bitmaps.to_mask(
            ledger.unwritable_pulls | ledger.unwanted, len(ledger.layout.packets)
        )
        self._inboxes = {
            code.number: _Inbox(code, row_jobs.frame_length(ledger.layout, code))
            for code in codes
            if not (code.generation.held_by(seat) | useless[list(code.generation.packets)]).all()
        }

    @property
    def done(self) -> int:
        """The number of leading generations that need nothing more."""
        return next(iter(self._inboxes), len(self._codes))

    def receive(self, frame: Frame) -> None:
        """Take a frame from within the window."""
        if not (inbox := self._inboxes.get(frame.generation)):
            return
        key, code = (frame.seat, frame.position), inbox.code
        if frame.kind is FrameKind.CODED:
            if frame.position >= code.rates[frame.seat] or len(frame.payload) != inbox.frame_length:
                raise MessageError("malformed", "not a frame of this plan")
            if not self._trusts(frame.seat):
                raise MessageError("distrusted")
            if key in inbox.coded:
                raise MessageError("repeated")
            inbox.coded[key] = frame.payload
        elif frame.position in inbox.asked and len(frame.payload) <= inbox.frame_length:
            inbox.asked.remove(frame.position)
            inbox.plain[key] = frame.payload
        else:
            return  # a top-up for somebody else
        self.note_work()
        self._outbox.count_received(frame)

    def needs_rows(self, seat: int, generation: int) -> bool:
        """Whether this sender's rows are still awaited, and near enough to be kept."""
        inbox = self._inboxes.get(generation)
        is_open = (
            inbox is not None and inbox.wanted is None and generation in self._window(self.done)
        )
        return is_open and self._trusts(seat)

    def note_work(self) -> None:
        self._ledger.note_work()

    def receive_rows(self, frames: Sequence[Frame]) -> None:
        """Rows that came by multicast. Some may have come over MQTT as well."""
        for frame in frames:
            if (frame.seat, frame.position) not in self._inboxes[frame.generation].coded:
                self.receive(frame)

    def _missing_senders(self, inbox: _Inbox) -> list[int]:
        return [
            seat
            for seat, rate in enumerate(inbox.code.rates)
            if rate
            and seat != self._seat
            and self._trusts(seat)
            and any((seat, position) not in inbox.coded for position in range(rate)[::-1])
        ]

    def awaited(self) -> list[int]:
        inbox = self._inboxes.get(self.done)
        return self._missing_senders(inbox) if inbox and inbox.wanted is None else []

    def on_stall(self, sent: Mapping[int, int]) -> None:
        """Nothing is moving, so what the senders say they have sent is not on its way."""
        for inbox in self._within_window():
            if inbox.wanted is None:
                senders = self._missing_senders(inbox)
                inbox.overdue = all(sent[seat] > inbox.code.number for seat in senders)
            elif inbox.asked:
                inbox.attempts += 1
                self._ask(inbox)

    def next_task(self, seeds: Sequence[int]) -> Task | None:
        if self._losses_seen != self._ledger.losses:
            self._reopen_spoiled()
        for inbox in self._within_window():
            if inbox.wanted is None:
                ready = inbox.overdue or not self._missing_senders(inbox)
            else:
                ready = not inbox.asked
            if ready:
                return self._task_for(inbox, seeds[inbox.code.number])
        return None

    def salvage_task(self, seeds: Sequence[int]) -> Task | None:
        """The view is ending, so decode what the rows so far allow, and ask for nothing."""
        for inbox in self._within_window():
            if inbox.coded and inbox.wanted is None and not inbox.salvaged:
                inbox.salvaged = True
                return Task(self._task_for(inbox, seeds[inbox.code.number]).run, lambda _: None)
        return None

    def _reopen_spoiled(self) -> None:
        """What came in this view and is spoiled again changes no announcement, and so brings no
        new view. It is asked for as top-ups, but only once, as the disk may never keep it."""
        ledger, self._losses_seen = self._ledger, self._ledger.losses
        settled = ledger.layout.expanded(ledger.has) | ledger.unwanted
        held = bitmaps.to_mask(settled, len(ledger.layout.packets))
        for code in self._codes:
            is_closed = code.number not in self._inboxes and code.number not in self._reopened
            there = code.generation.held_by(self._seat) | held[list(code.generation.packets)]
            if is_closed and not there.all():
                self._reopened.add(code.number)
                length = row_jobs.frame_length(ledger.layout, code)
                self._inboxes[code.number] = _Inbox(code, length, overdue=True)
        self._inboxes = dict(sorted(self._inboxes.items()))

    def _within_window(self) -> list[_Inbox]:
        return [
            self._inboxes[number] for number in self._window(self.done) if number in self._inboxes
        ]

    def _task_for(self, inbox: _Inbox, seed: int) -> Task:
        ledger, code = self._ledger, inbox.code
        coded = {key: payload for key, payload in inbox.coded.items() if self._trusts(key[0])}
        if inbox.wanted == []:
            run = partial(row_jobs.audit, ledger.layout, code, seed, coded)
            return Task(run, partial(self._audited, inbox))
        plain, inbox.plain = inbox.plain, {}
        has = ledger.layout.expanded(ledger.has)
        run = partial(row_jobs.decode, ledger.layout, code, seed, has, coded, plain)
        return Task(run, partial(self._decoded, inbox))

    def _decoded(self, inbox: _Inbox, result: Result) -> None:
        ledger, packets = self._ledger, inbox.code.generation.packets
        for seat in set(result.culprits):
            ledger.note_wrong_top_up(self._addresses[seat])
            self._distrust(seat)
        inbox.corrupted |= result.corrupted and not result.lost
        held = bitmaps.to_mask(ledger.layout.expanded(ledger.has), len(ledger.layout.packets))
        missing = [column for column, packet in enumerate(packets) if not held[packet]]
        useless = ledger.unwritable | ledger.unwanted
        wanted = [column for column in missing if not useless >> packets[column] & 1]
        obtainable = [column for column in wanted if self._holders(inbox, column)]
        # If some can never be had, the equations will stay open, so ask for all the rest.
        inbox.wanted = result.wanted if obtainable == missing else obtainable
        if inbox.wanted:
            self._ask(inbox)
        elif missing or not inbox.corrupted:
            del self._inboxes[inbox.code.number]

    def _audited(self, inbox: _Inbox, result: Result) -> None:
        for seat in result.culprits:
            self._distrust(seat)
        del self._inboxes[inbox.code.number]

    def _trusts(self, seat: int) -> bool:
        return self._ledger.trusts(self._addresses[seat])

    def _distrust(self, seat: int) -> None:
        self._ledger.distrust(self._addresses[seat], self._outbox)

    def _holders(self, inbox: _Inbox, column: int) -> list[int]:
        """Whom to ask. A top-up is checked by itself, so a distrusted holder is a last resort."""
        holders = [
            seat
            for seat, has in enumerate(inbox.code.generation.has_sets)
            if has >> column & 1
            and seat != self._seat
            and self._ledger.may_ask(self._addresses[seat])
        ]
        return [seat for seat in holders if self._trusts(seat)] or holders

    def _ask(self, inbox: _Inbox) -> None:
        received = {column for _, column in inbox.plain}
        wishes = [
            Wish(column=column, seat=holders[(column + inbox.attempts) % len(holders)])
            for column in (inbox.wanted or [])[:MAX_WANTED]
            if column not in received and (holders := self._holders(inbox, column))
        ]
        inbox.asked = {wish.column for wish in wishes}
        if wishes:
            code = inbox.code
            self._outbox.send(Want(view=code.view, generation=code.number, packets=tuple(wishes)))
