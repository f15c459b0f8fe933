"""The two rates that a member announces, and its part in the others' measuring."""

import math
from collections.abc import Mapping

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import WAIT_FOR_OTHERS, Reason, compressed_share
from mergecast.protocol.pulling.gauges import BroadcastGauge, PullGauge
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.trains import FASTEST_RATE, Need, TrainListener, TrainSender
from mergecast.protocol.transfer.exchange import Exchange

_WAIT_FOR_TRAINS = 0.4
"""Seconds of pulling after which a member goes by the trains that it has heard, or has not."""
_LARGE_FOLDER = 32 * 1024 * 1024


class Rates:
    """They are in bytes per second, and last for the whole session."""

    def __init__(
        self,
        me: Address,
        channel: str | None,
        layout: Layout,
        outbox: Outbox,
        listener: TrainListener,
    ) -> None:
        self.multicast: int | None = None
        self._me, self._channel, self._layout = me, channel, layout
        self._counters, self._listener = outbox.counters, listener
        self._trains = TrainSender(layout.manifest.digest, outbox)
        self._pull_gauge, self._broadcast_gauge = PullGauge(), BroadcastGauge()
        self._neighbours: Mapping[Address, Neighbour] = {}
        self._pullers: dict[Address, tuple[int, float]] = {}
        """The rate of each member that has pulled lately, and when it was last seen to."""
        self._sends_trains = self._has_missed_a_broadcast = False
        self._listens_since = -math.inf

    @property
    def pull(self) -> int | None:
        return self._pull_gauge.rate

    @property
    def loss(self) -> int:
        return self._listener.loss if self.multicast else 0

    @property
    def hears_trains(self) -> bool:
        return self._listener.has_heard

    @property
    def deadline(self) -> float:
        return self._trains.deadline

    @property
    def heeds_trains(self) -> bool:
        """Its own may come back without the network. Others' may get through after all."""
        return not (self.multicast or self._sends_trains or self._has_missed_a_broadcast)

    def freed(self, now: float) -> int:
        """What the members pulled at that have just finished or left."""
        lacking = {peer for peer, each in self._neighbours.items() if each.lacks}
        gone = (self._pullers[peer] for peer in self._pullers.keys() - lacking)
        return sum(rate for rate, seen_at in gone if now < seen_at + WAIT_FOR_OTHERS)

    def note_neighbours(self, neighbours: Mapping[Address, Neighbour], lack: int | None) -> None:
        """Trains fall to the member that has announced the least `lack`, as it would send most."""
        self._neighbours = neighbours
        ranks = [
            (each.lacks or 0, peer)
            for peer, each in neighbours.items()
            if each.serves and each.channel == self._channel and not each.role.aside
        ]
        is_first = lack is not None and all((lack, self._me) < rank for rank in ranks)
        self._sends_trains = bool(self._channel) and is_first

    def on_pulls_begun(self, now: float) -> None:
        self._pull_gauge.restart(self._counters.bytes_pulled, now)

    def put_off_listening(self, now: float) -> None:
        """It is sent no trains for now, so this time does not show it to be deaf."""
        self._listens_since = now

    def measure_pulls(self, elapsed: float, now: float) -> None:
        pulled, gauge = self._counters.bytes_pulled, self._pull_gauge
        # The rate will be another once the others pull too, and once trains leave the link to us.
        will_change = any(each.lacks is None for each in self._neighbours.values())
        will_change |= self.multicast is None and self._listener.has_heard
        if elapsed < WAIT_FOR_OTHERS and will_change and not gauge.rate:
            gauge.restart(pulled, now)
        gauge.read(pulled, now)
        self._note_pullers(now)
        # Gaps shrink unevenly, so the sender's part can pass to one that has had time to listen.
        if self.multicast is None and self._sends_trains and elapsed < _WAIT_FOR_TRAINS:
            self.multicast = FASTEST_RATE
        elif self._channel and not (self.multicast or self._has_missed_a_broadcast):
            heard = self._listener.rate(min(elapsed, now - self._listens_since), now)
            self.multicast = self.multicast if heard is None else heard

    def measure_broadcast(self, exchange: Exchange | None, now: float, *, is_starved: bool) -> None:
        is_deaf = bool(exchange and exchange.is_deaf)
        self._has_missed_a_broadcast |= is_deaf
        measured = exchange if is_deaf or not is_starved else None
        share = compressed_share(self._neighbours.values())
        self.multicast = self._broadcast_gauge.corrected(self.multicast, measured, now, share)

    def send_trains(self, exchange: Exchange | None, now: float) -> None:
        """Those that a broadcast has dropped get theirs when it is over."""
        is_broadcasting = exchange and exchange.is_under_way
        needs = {
            peer: need
            for peer, each in (self._neighbours.items() if self._sends_trains else ())
            if not (is_broadcasting and (each.role.exits or _is_late(each)))
            if each.channel == self._channel and (need := _need_of(each))
        }
        size = self._layout.piece_count * self._layout.manifest.piece_size
        if len(needs) < 2 or size < _LARGE_FOLDER:  # Then a broadcast is unlikely to pay.
            needs = {peer: need for peer, need in needs.items() if need is not Need.EARLY}
        self._trains.send(needs, now)

    def _note_pullers(self, now: float) -> None:
        oldest = now - WAIT_FOR_OTHERS
        self._pullers = {peer: seen for peer, seen in self._pullers.items() if seen[1] > oldest}
        for peer, each in self._neighbours.items():
            if each.is_pulling and each.lacks and each.offer and each.offer.pull_rate:
                self._pullers[peer] = each.offer.pull_rate, now


def _is_late(neighbour: Neighbour) -> bool:
    return bool(neighbour.offer and neighbour.offer.reason == Reason.LATE.value)


def _need_of(neighbour: Neighbour) -> Need | None:
    if not (offer := neighbour.offer) or offer.multicast_rate:
        return None
    if offer.reason == Reason.SMALL.value:
        return None  # It pulls whatever it hears.
    if offer.pulling:
        return Need.FIRST if offer.multicast_rate is None else Need.AGAIN
    return Need.EARLY if neighbour.lacks is None and not offer.rejoins else None
