"""The asking end of links: requests, the pieces that answer them, and saving those."""

import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Data, Store
from mergecast.protocol.interface.links import HangUp, PeerLink, Send
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import slowdown
from mergecast.protocol.limits import MAX_PULL_BYTES, MAX_REQUESTED
from mergecast.protocol.messages import records
from mergecast.protocol.messages.compression import decompress
from mergecast.protocol.messages.records import RecordKind
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.picker import Picker
from mergecast.protocol.pulling.router import Router
from mergecast.protocol.transfer import pieces
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task

# TCP paces each link. The window only has to keep it fed while the holder reads its disk.
_ALL_WINDOWS, _SMALLEST_WINDOW = 4 * 1024 * 1024, 512 * 1024
_BYTES_PER_SAVE, _SAVE_PAUSE = 4 * 1024 * 1024, 0.15  # Each save costs as much as several pieces.
_BYTES_PER_RELIEF = 128 * 1024
_FIRST_LULL, _LULL, _LULL_IN_ANSWERS, _MEMORY = 2.0, 1.0, 3, 16
"""After a lull on all links, other holders are asked for what is overdue. It lasts a second, or as
long as three answers usually take. Else a busy room would ask twice, and get busier."""


@dataclass
class _Source:
    heard_at: float
    has: int | None = None
    """None until it has said."""
    asked: dict[int, float] = field(default_factory=dict)
    """The packets that it owes, in order, and since when."""
    has_delivered: bool = False
    is_starting: bool = False
    """It was idle when it was asked, and has sent nothing since."""


class Puller:
    def __init__(self, me: Address, ledger: Ledger, outbox: Outbox, patience: float) -> None:
        """A holder that owes pieces and is silent for `patience` seconds is dropped."""
        self.picker = Picker("/".join(me))
        self.received_at = -math.inf
        """When data last came."""
        self.broken: set[Address] = set()
        """Holders whose link failed after it had brought pieces, which makes it worth a new try."""
        self.broken_at = -math.inf
        self._ledger, self._outbox, self._patience = ledger, outbox, patience
        self._skipped = ledger.layout.skipped(ledger.has, ledger.unwanted)
        self._sources: dict[Address, _Source] = {}
        self._inbox: dict[int, tuple[Address, Data]] = {}
        self._saving: dict[int, tuple[Address, Data]] = {}
        self._claimed = 0
        """The packets that are asked for and not overdue, or have come and are not yet saved."""
        self._offered: int | None = None
        self._lull_at = self._save_at = math.inf
        self._answer_times: deque[float] = deque(maxlen=_MEMORY)
        """For each of the latest requests, the seconds until the holder began to answer."""
        self._usual_answer = 0.0
        self.slowdown = 1.0
        self.router = Router(ledger.layout.manifest.piece_size)

    @property
    def holders(self) -> set[Address]:
        """Those that have said what they hold."""
        return {peer for peer, source in self._sources.items() if source.has is not None}

    @property
    def links(self) -> set[Address]:
        return set(self._sources)

    @property
    def is_saving(self) -> bool:
        return bool(self._inbox or self._saving)

    @property
    def is_asking(self) -> bool:
        return any(source.asked for source in self._sources.values())

    @property
    def is_holding_back(self) -> bool:
        """Whether it could ask across a router, and leaves that to a neighbour for now."""
        return bool(self.router.far and self._obtainable())

    @property
    def deadline(self) -> float:
        owing = (source.heard_at for source in self._sources.values() if source.asked)
        return min(
            self._lull_at,
            self._save_at,
            min(owing, default=math.inf) + self._patience * self.slowdown,
        )

    @property
    def _lull(self) -> float:
        if not self._answer_times:
            return _FIRST_LULL * self.slowdown
        longest = self._patience / 2 * self.slowdown
        return max(_LULL, min(_LULL_IN_ANSWERS * self._usual_answer, longest))

    @property
    def _save_pause(self) -> float:
        """Where answers are slow, so is everything. Small saves would make that worse."""
        return max(_SAVE_PAUSE, min(self._usual_answer, _SAVE_PAUSE * self.slowdown**2))

    def note_neighbours(self, neighbours: Mapping[Address, Neighbour]) -> None:
        self.slowdown = slowdown(len(neighbours))
        self.router.note_neighbours(neighbours)
        self.broken.intersection_update(neighbours)

    def on_linked(self, peer: Address, now: float) -> None:
        self._forget(peer)
        self._sources[peer] = _Source(now)

    def on_broken(self, peer: Address, now: float) -> None:
        if (source := self._sources.get(peer)) and source.has_delivered:
            self.broken.add(peer)
            self.broken_at = now
        self._forget(peer)

    def hang_up(self, peer: Address) -> None:
        self._forget(peer)
        self._outbox.add(HangUp(PeerLink(peer, serves=False)))

    def on_record(self, peer: Address, record: bytes | None, now: float) -> None:
        if not (source := self._sources.get(peer)):
            return
        if record is None or record[0] in (RecordKind.PIECE, RecordKind.COMPRESSED):
            if record:
                self._save_at = self._save_at if self._inbox else now + self._save_pause
                self._on_piece(peer, source, record)
            if record or source.asked:
                if source.is_starting:
                    self._answer_times.append(now - source.heard_at)
                    self._usual_answer = median(self._answer_times)
                source.heard_at = self.received_at = now
                source.is_starting, self._lull_at = False, now + self._lull
        elif record[0] in (RecordKind.HOLDS, RecordKind.GAINED):
            held = records.read_holdings(record)
            if skipped := held & self._skipped:
                held |= self._ledger.layout.expanded(skipped)
            source.has, self._offered = (source.has or 0) | held, None
        elif record[0] == RecordKind.REFUSED:
            refused = source.asked.keys() & records.read_listing(record)
            source.asked = {p: since for p, since in source.asked.items() if p not in refused}
            source.has, self._offered = (source.has or 0) & ~bitmaps.from_numbers(refused), None
            self._release(refused)

    def ask(self, now: float) -> None:
        for peer, source in list(self._sources.items()):
            if source.asked and now >= source.heard_at + self._patience * self.slowdown:
                self.on_broken(peer, now)
                self.hang_up(peer)
        if now >= self._lull_at:
            self._lull_at = math.inf
            self._claimed = bitmaps.from_numbers([*self._inbox, *self._saving])
        if now >= self._save_at:
            self._save_at = math.inf
        size = self._ledger.layout.manifest.piece_size
        window = max(_SMALLEST_WINDOW, _ALL_WINDOWS // max(2, len(self._sources))) // size
        window = max(2, min(window, MAX_REQUESTED))
        space = MAX_PULL_BYTES // size - len(self._inbox) - len(self._saving)
        space -= sum(len(source.asked) for source in self._sources.values())
        if (router := self.router).far:
            far = (each for peer, each in self._sources.items() if peer in router.far)
            router.owed = sum(len(each.asked) for each in far)
            router.note_pulled(self._outbox.counters.bytes_pulled, self._lull, now)
        for peer, source in self._sources.items():
            if source.has and len(source.asked) <= window // 2 and space > 0:
                space -= self._request(peer, source, min(space, window - len(source.asked)), now)
        if self.is_asking and not self._obtainable() & ~self._claimed:
            self._relieve_the_slow(space, now)

    def next_task(self) -> Task | None:
        is_full = len(self._inbox) * self._ledger.layout.manifest.piece_size >= _BYTES_PER_SAVE
        may_wait = self._save_at < math.inf and self.is_asking and not is_full
        if may_wait or not self._inbox:
            return None
        self._saving, self._inbox = self._inbox, {}
        packets = {packet: self._saving[packet][1] for packet in sorted(self._saving)}
        return Task(partial(_save, self._ledger.layout, packets), self._saved)

    def _request(self, peer: Address, source: _Source, count: int, now: float) -> int:
        assert source.has
        if not (offered := source.has & self._obtainable() & ~self._claimed):
            return 0
        if source.asked:  # What is overdue is asked of the others.
            offered &= ~bitmaps.from_numbers(source.asked)
        is_whole = not self._ledger.layout.pieces & ~source.has
        if peer in self.router.far:
            offered, count = self.router.allow(offered, count, self.picker.stripe)
            is_whole &= not self.router.is_shared
        if is_whole:  # Of a small folder, one request would leave nothing to pass on.
            count = min(count, max(1, self.picker.stripe.bit_count()))
        if picked := self.picker.pick(offered, count, from_whole_copy=is_whole):
            self._send_request(peer, source, picked, now)
            self.router.owed += len(picked) * (peer in self.router.far)
        return len(picked)

    def _relieve_the_slow(self, space: int, now: float) -> None:
        """At the end, idle holders take over from the far end of what others have long owed.

        They take little at a time, so little comes twice when they meet those others.
        """
        sources, ledger = self._sources, self._ledger
        idle = [(peer, each) for peer, each in sources.items() if each.has and not each.asked]
        owed = [item for each in sources.values() for item in each.asked.items()] if idle else []
        overdue_since = now - self._lull
        if not (late := [packet for packet, since in reversed(owed) if since <= overdue_since]):
            return
        askings, wanted = Counter(packet for packet, _ in owed), ledger.wanted
        arrived = self._inbox.keys() | self._saving.keys()
        late = [packet for packet in late if askings[packet] == 1 and packet not in arrived]
        count = max(1, min(_BYTES_PER_RELIEF // ledger.layout.manifest.piece_size, MAX_REQUESTED))
        for peer, source in idle:
            offered = self.router.worth_asking(peer, (source.has or 0) & wanted)
            if picked := [p for p in late if offered >> p & 1][: max(0, min(count, space))]:
                self._send_request(peer, source, picked, now)
                late, space = [p for p in late if p not in picked], space - len(picked)

    def _send_request(self, peer: Address, source: _Source, packets: list[int], now: float) -> None:
        if not source.asked:
            source.heard_at, source.is_starting = now, True
        source.asked.update(dict.fromkeys(packets, now))
        self._claimed |= bitmaps.from_numbers(packets)
        self._lull_at = min(self._lull_at, now + self._lull)
        request = records.listing(RecordKind.REQUEST, packets)
        self._outbox.add(Send(PeerLink(peer, serves=False), [request]))

    def _obtainable(self) -> int:
        """A small file travels alone if its pack is skipped, or no holder has all of that."""
        ledger, layout = self._ledger, self._ledger.layout
        if self._offered is None:
            has_sets = [source.has or 0 for source in self._sources.values()]
            self._offered = layout.travelling([has & ~self._skipped for has in has_sets])
            self.picker.count_holders(has_sets)
            self.router.note_offers({peer: each.has or 0 for peer, each in self._sources.items()})
        return self._offered & ledger.wanted

    def _on_piece(self, peer: Address, source: _Source, record: bytes) -> None:
        data: Data
        (packet, data), limit = records.read_piece(record), self._ledger.layout.manifest.piece_size
        if packet in source.asked and record[0] == RecordKind.COMPRESSED:
            data = decompress(data, limit)
        if packet not in source.asked or len(data) > limit:
            raise MessageError("malformed", "a piece that was not asked for")
        del source.asked[packet]
        source.has_delivered = True
        self._outbox.count_pulled(len(data))
        if packet not in self._saving and not self._ledger.has >> packet & 1:
            self._inbox.setdefault(packet, (peer, data))
            self._claimed |= 1 << packet

    def _saved(self, result: Result) -> None:
        saved, self._saving = self._saving, {}
        self._claimed &= ~bitmaps.from_numbers(saved)
        self._ledger.unwritable_pulls |= result.unwritable
        for peer in sorted({saved[packet][0] for packet in result.wrong}):
            self._ledger.distrust(peer, self._outbox)
            self.hang_up(peer)

    def _forget(self, peer: Address) -> None:
        if source := self._sources.pop(peer, None):
            self._release(set(source.asked))
            self._offered = None

    def _release(self, packets: set[int]) -> None:
        self._claimed &= ~bitmaps.from_numbers(packets - self._inbox.keys() - self._saving.keys())


def _save(layout: Layout, packets: Mapping[int, Data], store: Store) -> Result:
    result = Result()
    result.wrong = pieces.save(layout, packets, store, result)
    return result
