"""The rate finds itself, on a modelled link."""

import random

import pytest

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.messages.models import Receipt
from mergecast.protocol.multicast.path import FIRST_RATE, Path

DATAGRAM, TURN, TURNS_PER_RECEIPT = 1494, 0.01, 33


def carried_and_dropped(capacity, queue_seconds, loss=0.0, foreign_queue=0.0):
    """The share of the link that is used, and of datagrams that overflow, after the first 10 s."""
    rng, path = random.Random(1), Path(Flight(1, headroom=1), FIRST_RATE)
    seq = received = highest = taken = dropped = 0
    credit = free_at = arrived_at = 0.0
    for turn in range(3000):
        now = turn * TURN
        credit = min(credit + path.rate * TURN, DATAGRAM + path.rate * TURN)
        count = int(credit // DATAGRAM) if path.flight.space > 0 else turn % 25 == 0
        credit = max(0, credit - count * DATAGRAM)
        for _ in range(count):
            seq += 1
            if free_at - now > queue_seconds:
                dropped += now > 10
                continue
            free_at, taken = max(free_at, now) + DATAGRAM / capacity, taken + (now > 10)
            if rng.random() >= loss:
                highest, received = seq, received + 1
                arrived_at = free_at + foreign_queue * (now > 1)
        if count:
            path.on_sent(seq, count * (DATAGRAM - 42), now)
        if turn % TURNS_PER_RECEIPT == 0:
            at = round(1000 * arrived_at)
            path.on_receipt(Receipt(seat=0, datagram=highest, received=received, at=at), now)
    return taken * DATAGRAM / capacity / 20, dropped / (taken + dropped)


@pytest.mark.parametrize("capacity", [1.25e6, 12.5e6])
@pytest.mark.parametrize(
    "link",
    [
        pytest.param({"queue_seconds": 0.1}, id="a deep queue"),
        pytest.param({"queue_seconds": 0.012}, id="a shallow queue"),
        pytest.param({"queue_seconds": 0.1, "loss": 0.05}, id="5% loss"),
        pytest.param({"queue_seconds": 0.1, "loss": 0.2}, id="20% loss"),
        pytest.param({"queue_seconds": 0.1, "foreign_queue": 0.08}, id="another flow's queue"),
    ],
)
def test_most_of_the_link_is_used_and_little_overflows(capacity, link):
    used, overflow = carried_and_dropped(capacity, **link)
    assert (used > 0.85, overflow < 0.06) == (True, True), (used, overflow)


@pytest.mark.parametrize(
    ("our_clock", "their_clock"),
    [
        pytest.param(45, 45, id="frozen or cut off"),
        pytest.param(0, 45, id="the sender sleeps"),
        pytest.param(45, 0, id="the listener sleeps"),
    ],
)
def test_an_outage_leaves_the_rate_as_it_was(our_clock, their_clock):
    path, seq, received = Path(Flight(1, headroom=1), FIRST_RATE), 0, 0
    for turn in range(40):
        is_after, is_lost = turn >= 20, turn == 19
        now, seq = 0.1 * turn + is_after * our_clock, seq + 200
        path.on_sent(seq, 200 * DATAGRAM, now)
        if not is_lost:
            received, at = received + 200, round(100 * turn + 1000 * is_after * their_clock)
            path.on_receipt(Receipt(seat=0, datagram=seq, received=received, at=at), now)
        assert path.rate >= FIRST_RATE


@pytest.mark.parametrize("pause", [0, 45])
def test_a_member_that_enters_the_view_again_is_not_taken_to_have_lost_everything(pause):
    """It counts from 0 again. After a pause, an old receipt comes first."""
    path = Path(Flight(1, headroom=1), FIRST_RATE)
    for turn in range(1, 40):
        sent_at, counted = 0.1 * turn + pause * (turn > 3), turn if turn <= 3 else turn - 3
        path.on_sent(200 * turn, 200 * DATAGRAM, sent_at)
        receipt = Receipt(seat=0, datagram=200 * turn, received=200 * counted, at=100 * counted)
        path.on_receipt(receipt, 0.1 * turn + pause * (turn >= 3))
        assert path.rate >= FIRST_RATE
