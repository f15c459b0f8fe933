"""Measuring multicast by *trains*: bursts of datagrams, which the slowest hop spreads out in time.

A trial broadcast would cost a view, a plan and seconds. A train costs 116 kB.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import Enum, auto

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.actions import Multicast
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.datagrams import SYMBOL_BYTES, Datagram, DatagramCodec
from mergecast.protocol.messages.topics import Address

TRAIN_LENGTH = 80
"""Datagrams. They fit the receive buffer of a stock kernel."""
FASTEST_RATE = 40_000_000
"""Bytes per second. Beyond that, coding and decoding set the pace, and not the network."""

_PAUSE, _TRAINS_PER_LISTENER, _TRAINS_TO_JUDGE = 0.25, 4, 2
_LONG_PAUSE = 3.0
_FEWEST_ARRIVALS, _LONGEST_GAP = 12, 0.15
_NEARLY_AS_LONG = 0.75
_LISTENING_TIME = 1.5


def train_mark(manifest: str) -> bytes:
    """What stands in a train's datagrams where others have their view."""
    return bytes.fromhex(manifest)[:8]


class Need(Enum):
    """Why a listener gets trains. It gets a few for each reason."""

    EARLY = auto()
    """It does not pull yet. Pulls on its link would slow a train down."""
    FIRST = auto()
    AGAIN = auto()
    """It has heard none, but a switch may have been slow to add it to the group."""


class TrainSender:
    def __init__(self, manifest: str, outbox: Outbox) -> None:
        self._mark, self._outbox = train_mark(manifest), outbox
        self._owed: dict[tuple[Address, Need], int] = {}
        self._sent, self._sent_at = 0, -math.inf

    @property
    def deadline(self) -> float:
        needs = (need for (_, need), count in self._owed.items() if count)
        pauses = (_LONG_PAUSE if need is Need.AGAIN else _PAUSE for need in needs)
        return min((self._sent_at + pause for pause in pauses), default=math.inf)

    def send(self, listeners: Mapping[Address, Need], now: float) -> None:
        self._owed = {
            each: self._owed.get(each, _TRAINS_PER_LISTENER) for each in listeners.items()
        }
        if now >= self.deadline:
            self._owed = {each: max(0, count - 1) for each, count in self._owed.items()}
            self._sent, self._sent_at = self._sent + 1, now
            first = Datagram(self._mark, 0, 1, 0, self._sent, 0, b"")
            symbols = [bytes(SYMBOL_BYTES)] * TRAIN_LENGTH
            train = self._outbox.datagram_codec.encode_series(first, range(TRAIN_LENGTH), symbols)
            self._outbox.add(Multicast(train))


class TrainListener:
    def __init__(self, manifest: str, codec: DatagramCodec) -> None:
        self._mark, self._codec = train_mark(manifest), codec
        self._arrivals: dict[int, list[float]] = {}
        self._positions: dict[int, set[int]] = {}

    @property
    def has_heard(self) -> bool:
        return bool(self._arrivals)

    @property
    def loss(self) -> int:
        """In percent, of the best train."""
        heard = (each for each in self._positions.values() if len(each) >= _FEWEST_ARRIVALS)
        return min(map(_loss_of, heard), default=0)

    def receive(self, payloads: Iterable[bytes], times: Iterable[float]) -> None:
        for payload, time in zip(payloads, times, strict=False):
            with suppress(MessageError):
                if (datagram := self._codec.decode(payload)).view == self._mark:
                    self._note(datagram.block, datagram.position, time)

    def rate(self, listened: float, now: float) -> int | None:
        """Bytes per second, 0 if no train gets here, or None if it is too early to say."""
        trains = [
            times
            for times in self._arrivals.values()
            if len(times) == TRAIN_LENGTH
            or (len(times) >= _FEWEST_ARRIVALS and now >= times[-1] + _LONGEST_GAP)
        ]
        if len(trains) < _TRAINS_TO_JUDGE and listened < _LISTENING_TIME:
            return None
        longest = max(map(len, trains), default=0)  # A short one may have come in one bundle.
        rates = (_rate_of(times) for times in trains if len(times) >= _NEARLY_AS_LONG * longest)
        return max(rates, default=0)  # A busy sender can only slow one down.

    def _note(self, train: int, position: int, time: float) -> None:
        if train in self._arrivals or len(self._arrivals) < len(Need) * _TRAINS_PER_LISTENER:
            times = self._arrivals.setdefault(train, [])
            # After a long gap, it is another sender's train with the same number.
            if not times or (len(times) < TRAIN_LENGTH and time < times[-1] + _LONGEST_GAP):
                times.append(time)
                self._positions.setdefault(train, set()).add(position)


def _loss_of(positions: set[int]) -> int:
    """Only gaps count, and early ones. A full queue or a late start takes an end off a train."""
    first = min(positions)
    early = [each for each in positions if each < first + TRAIN_LENGTH // 2]
    return 100 - 100 * len(early) // (max(early) - first + 1)


def _rate_of(times: list[float]) -> int:
    """That of its slowest tail, of a third or more. A shaper lets the start of a burst through
    at any speed, and network cards hand over datagrams in bundles."""
    last = len(times) - 1
    gap = max((times[last] - times[at]) / (last - at) for at in range(2 * last // 3))
    return max(1, int(SYMBOL_BYTES / max(gap, SYMBOL_BYTES / FASTEST_RATE)))
