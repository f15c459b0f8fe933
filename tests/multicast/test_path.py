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
        count = int(credit // DATAGRAM) if path.flight.room > 0 else turn % 25 == 0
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
