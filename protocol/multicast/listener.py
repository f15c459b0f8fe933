"""Putting one sender's rows back together from its datagrams."""

from collections.abc import Callable, Sequence
from itertools import groupby
from operator import attrgetter

from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_BLOCKS_REPORTED
from mergecast.protocol.messages.datagrams import Datagram
from mergecast.protocol.messages.models import Receipt, Reception
from mergecast.protocol.multicast.blocks import (
    FIRST_COMPRESSED,
    FIRST_REPAIR,
    Block,
    decompressed,
    restored,
)

SILENCE = 1.5
"""A sender that speaks over MQTT for this long with no datagram is unheard. Twice as long once one
has come, since under random loss a short series of beacons is bound to go missing."""

_FEWEST_TO_JUDGE = 500

# With these, the work for each datagram is done outside the interpreter.
_SEQ, _BLOCK, _SYMBOL = attrgetter("seq"), attrgetter("block"), attrgetter("symbol")
_PLACED = attrgetter("position", "symbol")


class Listener:
    def __init__(self, seat: int, blocks: Sequence[Block], needs: Callable[[int], bool]) -> None:
        """`needs` says whether the sender's rows of a generation are of use now."""
        self.is_unheard = False
        self.arrivals = 0
        """Symbols, and gaps that beacons have shown: what the sender awaits a receipt for."""
        self._seat, self._blocks, self._needs = seat, blocks, needs
        self._numbers: dict[int, list[int]] = {}
        """The blocks of each generation that is not whole yet."""
        for number, block in enumerate(blocks):
            self._numbers.setdefault(block.generation, []).append(number)
        self._symbols: dict[int, dict[int, bytes]] = {}
        self._counts: dict[int, int] = {}
        """The source symbols of each block in `_symbols`, which are fewer if it is compressed."""
        self._whole: dict[int, bytes] = {}
        self._seq = self._received = self._front = self._reported_seq = 0
        self._first_at = self._latest_at = 0.0
        self._first_seq: int | None = None
        self._silent_since: float | None = None

    @property
    def has_heard(self) -> bool:
        return self._first_seq is not None

    @property
    def progress(self) -> tuple[int, int]:
        """The sender's front, and its number of blocks."""
        return min(self._front, len(self._blocks)), len(self._blocks)

    def receipt(self) -> Receipt:
        at = round(1000 * max(0, self._latest_at - self._first_at))
        return Receipt(seat=self._seat, datagram=self._seq, received=self._received, at=at)

    def receive(self, datagrams: Sequence[Datagram], latest_at: float) -> bool:
        """Return whether they brought a symbol that was needed."""
        if self._first_seq is None:
            self._first_seq, self._first_at = datagrams[0].seq, latest_at
        self._silent_since = None
        self._received += len(datagrams)
        if (newest := max(datagrams, key=_SEQ)).seq > self._seq:
            has_gap = newest.seq > self._seq + len(datagrams)
            self.arrivals += has_gap or any(map(_SYMBOL, datagrams))
            self._seq, self._front, self._latest_at = newest.seq, newest.front, latest_at
        by_block = groupby(filter(_SYMBOL, datagrams), key=_BLOCK)
        return sum(self._add(number, dict(map(_PLACED, series))) for number, series in by_block) > 0

    def _add(self, name: int, arrived: dict[int, bytes]) -> bool:
        fewer, number = divmod(name, FIRST_COMPRESSED)
        block = self._blocks[number] if number < len(self._blocks) else None
        if (
            not block
            or fewer >= block.symbols
            or set(map(len, arrived.values())) != {block.symbol_bytes}
            or not arrived.keys().isdisjoint(range(fewer or block.symbols, FIRST_REPAIR))
        ):
            raise MessageError("malformed", "not a symbol of this plan")
        count = fewer or block.symbols
        # A sender that has entered the view again may have chosen otherwise.
        if (known := self._symbols.get(number)) is None or self._counts[number] != count:
            is_open = block.generation in self._numbers and number not in self._whole
            if not (is_open and self._needs(block.generation)):
                return False
            known, self._counts[number] = {}, count
        symbols = self._symbols[number] = arrived | known
        if len(symbols) >= count:
            del self._symbols[number], self._counts[number]
            data = restored(block._replace(symbols=count), symbols)
            self._whole[number] = decompressed(block, data) if fewer else data
        return len(symbols) > len(known)

    def take_streams(self) -> list[tuple[int, bytes]]:
        """The generations that have become whole, each with its rows end to end."""
        streams = []
        for generation in {self._blocks[number].generation for number in self._whole}:
            if all(number in self._whole for number in self._numbers[generation]):
                numbers = self._numbers.pop(generation)
                streams.append((generation, b"".join(map(self._whole.pop, numbers))))
        return streams

    def forget_below(self, done: int) -> None:
        """These generations have been finished some other way."""
        while (generation := next(iter(self._numbers), done)) < done:
            for number in self._numbers.pop(generation):
                self._symbols.pop(number, None)
                self._counts.pop(number, None)
                self._whole.pop(number, None)

    def on_word_over_mqtt(self, now: float) -> None:
        """Silence counts from such a word: before it, either of us may have been held up."""
        if self._silent_since is None:
            self._silent_since = now
        is_silent = now - self._silent_since > SILENCE * (2 if self._received else 1)
        sent = self._seq - (self._first_seq or 0)  # we may have entered the view late
        is_hopeless = sent > _FEWEST_TO_JUDGE and 2 * self._received < sent
        if (is_silent or is_hopeless) and any(map(self._needs, self._numbers)):
            self.is_unheard = True

    def _lack_of(self, number: int) -> int:
        count = self._counts.get(number, self._blocks[number].symbols)
        return count - len(self._symbols.get(number, ()))

    def reception(self) -> Reception | None:
        """What is lacking of the blocks that have gone by, if anything has come since last time."""
        if self.is_unheard or self._seq == self._reported_seq:
            return None
        lacking = []
        for generation, numbers in self._numbers.items():
            if numbers[0] >= self._front:
                break
            lacking += [
                (number, self._lack_of(number))
                for number in (numbers if self._needs(generation) else ())
                if number < self._front and number not in self._whole
            ]
        if not lacking:
            return None
        self._reported_seq = self._seq
        blocks = tuple(lacking[:MAX_BLOCKS_REPORTED])
        return Reception(seat=self._seat, seq=self._seq, received=self._received, blocks=blocks)
