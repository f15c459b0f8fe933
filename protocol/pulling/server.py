"""The serving end of links: saying what this member holds, and answering requests."""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import partial

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.links import HangUp, PeerLink, Send
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_REQUESTED
from mergecast.protocol.messages import records
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.messages.records import RecordKind
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.slack import Slack
from mergecast.protocol.transfer import pieces
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task

_BYTES_PER_JOB, _BYTES_PER_TURN = 4 * 1024 * 1024, 1024 * 1024
_NEWS_PAUSE = 0.1  # News wakes every asker, so it is gathered for this long.


@dataclass
class _Asker:
    link: PeerLink
    told: int
    decompresses: bool
    requested: deque[int] = field(default_factory=deque)
    is_congested: bool = False


class Server:
    def __init__(self, ledger: Ledger, outbox: Outbox, slack: Slack) -> None:
        self._ledger, self._outbox = ledger, outbox
        self._slack, self._compressor = slack, Compressor()
        self._askers: dict[Address, _Asker] = {}
        self._quiet_until = -math.inf

    @property
    def links(self) -> set[Address]:
        return set(self._askers)

    @property
    def deadline(self) -> float:
        return self._quiet_until if self._uninformed() else math.inf

    def on_linked(self, peer: Address, *, decompresses: bool) -> None:
        link = PeerLink(peer, serves=True)
        asker = self._askers[peer] = _Asker(link, self._ledger.has, decompresses)
        self._outbox.add(Send(asker.link, [records.holdings(asker.told)]))

    def on_unlinked(self, peer: Address) -> None:
        self._askers.pop(peer, None)

    def hang_up(self, peer: Address) -> None:
        self.on_unlinked(peer)
        self._outbox.add(HangUp(PeerLink(peer, serves=True)))

    def on_congested(self, peer: Address, *, is_congested: bool) -> None:
        if asker := self._askers.get(peer):
            asker.is_congested = is_congested

    def on_record(self, peer: Address, record: bytes | None) -> None:
        if record and record[0] == RecordKind.REQUEST and (asker := self._askers.get(peer)):
            packets = records.read_listing(record)
            if len(asker.requested) + len(packets) > MAX_REQUESTED:
                raise MessageError("overflow")
            asker.requested += packets

    def tell_gains(self, now: float) -> None:
        if now < self._quiet_until:
            return
        has = self._ledger.has
        for asker in self._uninformed():
            if gained := has & ~asker.told:
                self._outbox.add(Send(asker.link, [records.holdings(gained)]))
            asker.told, self._quiet_until = has, now + _NEWS_PAUSE

    def next_task(self) -> Task | None:
        """Askers take turns, and one whose link is congested waits."""
        layout = self._ledger.layout
        turn = max(1, _BYTES_PER_TURN // layout.manifest.piece_size)
        space = max(1, _BYTES_PER_JOB // layout.manifest.piece_size)
        served: list[tuple[_Asker, list[int]]] = []
        for peer, asker in list(self._askers.items()):
            if count := 0 if asker.is_congested else min(len(asker.requested), turn, space):
                served.append((asker, [asker.requested.popleft() for _ in range(count)]))
                space -= count
                self._askers[peer] = self._askers.pop(peer)
        if not served:
            return None
        held = layout.expanded(self._ledger.has)
        packets = sorted({p for _, packets in served for p in packets if held >> p & 1})
        run = partial(pieces.load, layout, packets)
        if self._slack.has_some and any(asker.decompresses for asker, _ in served):
            run = partial(pieces.load_compressed, layout, packets, self._compressor)
        return Task(run, partial(self._answer, served))

    def _answer(self, served: list[tuple[_Asker, list[int]]], result: Result) -> None:
        for asker, packets in served:
            if self._askers.get(asker.link.peer) is not asker:
                continue
            found = [(p, result.payloads[p]) for p in packets if p in result.payloads]
            compressed = result.compressed if asker.decompresses else {}
            answers = [
                records.compressed_piece(packet, compressed[packet])
                if packet in compressed
                else records.piece(packet, data)
                for packet, data in found
            ]
            sizes = [len(data) for _, data in found]
            self._outbox.count_served(len(sizes), sum(sizes), sum(map(len, answers)))
            if refused := [p for p in packets if p not in result.payloads]:
                answers.append(records.listing(RecordKind.REFUSED, refused))
            self._outbox.add(Send(asker.link, answers, sizes))

    def _uninformed(self) -> list[_Asker]:
        has = self._ledger.has
        return [
            each for each in self._askers.values() if each.told != has and not each.is_congested
        ]
