import math
import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.datagrams import (
    OVERHEAD_BYTES,
    SYMBOL_BYTES,
    Datagram,
    DatagramCodec,
)
from mergecast.protocol.messages.protection import Protection
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.multicast.blocks import (
    FIRST_REPAIR,
    blocks_of,
    repair_symbols,
    restored,
    sources_of,
)
from mergecast.protocol.multicast.listener import Listener
from mergecast.protocol.multicast.pacing import Pacer
from mergecast.protocol.multicast.sender import Sender

CODEC = DatagramCodec("s", b"key")
FULL = Datagram(bytes(8), 1, 2, 3, 4, 5, bytes(SYMBOL_BYTES))


class Air:
    """One sender of one generation, and its listeners."""

    def __init__(self, size, listeners, rate=1e8):
        self.now, self.stream, blocks = 0.0, random.Random(1).randbytes(size), blocks_of([size])
        self.outbox = Outbox(Topics("s"), Address("a", "0"), Protection(Seal(None), CODEC))
        self.sender = Sender(self.outbox, CODEC, bytes(8), 0, blocks, Pacer(rate))
        self.sender.streams[0] = self.stream
        self.listeners = [Listener(0, blocks, lambda _: True) for _ in range(listeners)]
        self.bytes = 0

    def run(self, seconds, is_lost=lambda listener, datagram: False):
        end = self.now + seconds
        while (now := max(self.now, self.sender.deadline(math.inf))) < end:
            self.now = now
            self.sender.send(now, math.inf)
            for payload in (each for action in self.outbox.drain() for each in action.payloads):
                self.bytes += len(payload) + OVERHEAD_BYTES
                datagram = CODEC.decode(payload)
                for number, listener in enumerate(self.listeners):
                    if not is_lost(number, datagram):
                        listener.receive([datagram], now)
        self.now = end

    def feed_back(self):
        for listener in self.listeners:
            if reception := listener.reception():
                self.sender.on_reception(reception)

    def all_have_it(self):
        streams = [listener.take_streams() for listener in self.listeners]
        return all(each and each[0][1][: len(self.stream)] == self.stream for each in streams)


def test_one_repair_datagram_serves_seven_receivers_that_each_lost_another():
    air = Air(100 * SYMBOL_BYTES, listeners=7)
    air.run(1, lambda listener, datagram: datagram.symbol and datagram.position == 3 * listener)
    air.feed_back()
    air.run(1)
    assert air.all_have_it()
    assert air.outbox.counters.repair_datagrams_sent == 1


def test_a_late_report_gets_no_second_repair_and_a_lost_repair_does():
    air = Air(10 * SYMBOL_BYTES, listeners=2)
    air.run(1, lambda listener, datagram: datagram.symbol and datagram.position == 9)
    early, late = (listener.reception() for listener in air.listeners)
    air.sender.on_reception(early)
    air.run(1, lambda listener, datagram: listener == 0 and datagram.symbol)
    air.sender.on_reception(late)
    air.run(1)
    assert air.outbox.counters.repair_datagrams_sent == 1
    air.feed_back()
    air.run(1)
    assert (air.all_have_it(), air.outbox.counters.repair_datagrams_sent) == (True, 2)


def test_a_sender_keeps_to_its_rate():
    air = Air(3_000_000, listeners=0, rate=8e6)
    air.run(2)
    assert 1.9e6 < air.bytes < 2.03e6


@pytest.mark.parametrize(
    ("events", "is_unheard"),
    [
        pytest.param([0.0, 1.4], False, id="nothing yet, briefly"),
        pytest.param([0.0, 1.6], True, id="nothing ever"),
        pytest.param([0.0, [1], 60.0], False, id="a pause, then one lost beacon"),
        pytest.param([[1], 0.0, 2.9], False, id="a run of lost beacons"),
        pytest.param([[1], 0.0, 3.1], True, id="cut off midway"),
        pytest.param([range(2000, 2100), 0.0], False, id="entered the view late"),
        pytest.param([range(1, 900, 3), 0.0], True, id="two in three lost"),
    ],
)
def test_when_a_sender_counts_as_unheard(events, is_unheard):
    """An event is the time of a word over MQTT, or the seqs of beacons that arrive."""
    listener = Listener(0, blocks_of([SYMBOL_BYTES]), lambda _: True)
    for event in events:
        if isinstance(event, float):
            listener.on_word_over_mqtt(event)
        else:
            for seq in event:
                listener.receive([Datagram(bytes(8), 0, seq, 0, 0, 0, b"")], 0)
    assert listener.is_unheard == is_unheard


@given(st.integers(1, 40 * SYMBOL_BYTES), st.integers(0, 999))
def test_any_k_symbols_restore_a_block(size, seed):
    rng, (block,) = random.Random(seed), blocks_of([size])
    stream = rng.randbytes(size)
    sources = sources_of(block, stream)
    positions = sorted(rng.sample(range(FIRST_REPAIR, 256), block.symbols))
    rows = zip(
        [*range(block.symbols), *positions],
        [*sources, *repair_symbols(sources, positions)],
        strict=True,
    )
    kept = rng.sample([(position, row.tobytes()) for position, row in rows], block.symbols)
    assert restored(block, dict(kept))[:size] == stream


def test_the_largest_datagram_fits_the_mtu():
    assert len(CODEC.encode(FULL)) + 20 + 8 <= 1500


@pytest.mark.parametrize(
    ("codec", "kind"),
    [
        (DatagramCodec("t", b"key"), "stray"),
        (DatagramCodec("s", b"other"), "unauthenticated"),
        (DatagramCodec("s", None), "unauthenticated"),
    ],
)
def test_strays_and_forgeries_are_dropped(codec, kind):
    with pytest.raises(MessageError, match=kind):
        CODEC.decode(codec.encode(FULL))


@given(st.integers(0, 40), st.binary(max_size=40))
def test_any_bytes_parse_or_give_the_one_error(kept, junk):
    codec = DatagramCodec("s", None)
    data = codec.encode(FULL)[:kept] + junk
    with suppress(MessageError):
        assert codec.encode(codec.decode(data)) == data
