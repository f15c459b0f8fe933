"""What a member does with records that no member should send."""

import random

import pytest

from mergecast.protocol.interface.links import Heard, PeerLink
from mergecast.protocol.limits import MAX_PACKETS, MAX_REQUESTED
from mergecast.protocol.messages import records
from mergecast.protocol.messages.records import RecordKind
from simulator.rooms import Room


def amid_a_pull(*, serves):
    """The room, and the member at one end of its only link, with that link."""
    room = Room(24)
    source, empty = room.fill(1)
    room.start()
    room.clock.run(1, lambda: empty.counters and empty.counters.pieces_pulled)
    member, peer = (source, empty) if serves else (empty, source)
    # The bounds count answers, and these are made up.
    member.bounds.check = member.bounds.on_news = lambda *_: None
    return room, member, PeerLink(peer.session.me, serves)


@pytest.mark.parametrize(
    ("serves", "record", "kind"),
    [
        pytest.param(True, b"", "malformed", id="an empty record"),
        pytest.param(True, b"\4\0", "malformed", id="a cut request"),
        pytest.param(
            True,
            records.listing(RecordKind.REQUEST, [0] * (MAX_REQUESTED + 1)),
            "overflow",
            id="greed",
        ),
        pytest.param(False, records.piece(99, b"x"), "malformed", id="a piece not asked for"),
        pytest.param(False, records.piece(23, bytes(1025)), "malformed", id="a long piece"),
        pytest.param(False, b"\2" + bytes(MAX_PACKETS), "oversized", id="long holdings"),
    ],
)
def test_a_malformed_record_costs_the_link_and_nothing_else(serves, record, kind):
    room, member, link = amid_a_pull(serves=serves)
    member.links.tell(Heard(link, record))
    room.clock.run(room.clock.now)
    assert link not in member.links.open
    room.run()
    assert member.counters.dropped[kind] == 1


@pytest.mark.parametrize("seed", range(24))
def test_no_record_keeps_a_member_from_becoming_whole(seed):
    rng = random.Random(seed)
    room, member, link = amid_a_pull(serves=bool(seed % 2))
    for _ in range(4):
        numbers = [
            rng.choice([rng.randrange(30), MAX_PACKETS - 1]) for _ in range(rng.randrange(4))
        ]
        record = records.listing(rng.randrange(8), numbers) + rng.randbytes(rng.choice([0, 0, 8]))
        room.clock.after(rng.random() / 50, member.links.tell, Heard(link, record))
    room.run()
