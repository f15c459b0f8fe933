"""What travels plain is compressed, on each way, and only where that pays."""

import random

import pytest

from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.compression import Compressor, compress, decompress
from mergecast.protocol.messages.models import ZSTD
from mergecast.protocol.pulling.slack import Slack
from simulator.rooms import Room
from support.folders import noise


def logs(size):
    chance = random.Random(0)
    lines = (b"GET /page/%d HTTP/1.1 200 OK\n" % chance.randrange(999) for _ in range(size // 25))
    return b"".join(lines)[:size]


def room_of(via, content=logs, **options):
    room = Room(128, piece=8192, rate=20e6, content=content)
    room.fill(2, via=via, **options)
    return room


def copies_sent(room):
    room.run()
    return sum(machine.uplink.bytes_carried for machine in room.machines) / room.size


WAYS = {
    "pulls": ("direct", False),
    "broker": ("broadcast", False),
    "multicast": ("broadcast", True),
}


@pytest.mark.parametrize(("via", "multicast"), WAYS.values(), ids=WAYS)
def test_logs_shrink_on_each_way_but_not_for_a_member_without_the_feature(via, multicast):
    copies = 2 if via == "direct" else 1
    assert copies_sent(room_of(via, multicast=multicast)) < 0.25 * copies
    mixed = room_of(via, multicast=multicast)
    mixed.machines[1].lacks = {ZSTD}
    assert copies_sent(mixed) > 1


def test_lost_symbols_of_compressed_blocks_are_repaired_at_their_own_size():
    room = room_of("broadcast", multicast=True)
    room.broker.datagram_loss = 0.2
    assert copies_sent(room) < 0.35
    assert room.machines[0].counters.repair_datagrams_sent
    assert not room.broker_bytes


def test_a_lone_holder_of_unfit_top_ups_is_given_up():
    room = Room(8, content=logs)
    liar, joiner = room.fill(1, via="broadcast")
    liar.corrupts, room.corrupted = True, lambda _, payload: payload[:-3] + b"bad"
    room.start()
    room.clock.run(60, lambda: joiner.outcome)
    assert joiner.outcome
    assert ("1", "0 sent corrupt data, and is no longer relied on") in room.notices


def test_few_pieces_are_tried_of_data_that_does_not_shrink_and_text_is_soon_noticed():
    compressor, text = Compressor(), logs(8192)
    tried = []
    for seed in range(1000):
        tried.append(not compressor._rest)
        assert compressor.shrink(noise(256, seed)) is None
    assert sum(tried) < 80
    frames = [compressor.shrink(text) for _ in range(20)]
    assert [decompress(frame, len(text)) for frame in frames[16:]] == [text] * 4


@pytest.mark.parametrize(
    ("link_time", "least", "most"), [(0.08, 1, 1), (0.02, 0.1, 0.6), (0, 0, 0.02)]
)
def test_a_server_compresses_only_while_it_waits_for_its_link(link_time, least, most):
    """A job takes 3 ms, or 13 ms with compression, which leaves a third for the link to carry."""
    slack, now, choices = Slack(), 0, []
    for _ in range(1000):
        choices.append(slack.has_some)
        job, link = (0.013, link_time / 3) if slack.has_some else (0.003, link_time / 2)
        slack.on_job_done(job, now := now + max(job, link))
    assert least <= sum(choices) / len(choices) <= most


def test_a_frame_is_not_unpacked_beyond_its_bound():
    with pytest.raises(MessageError, match="oversized"):
        decompress(compress(bytes(200 << 20)), 65536)
