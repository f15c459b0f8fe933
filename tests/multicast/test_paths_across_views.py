"""What is learnt of a link outlasts a view, and is learnt of members without receipts too."""

from functools import partial

import pytest

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Receipt, Reception
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast.loss_reports import LossReports
from mergecast.protocol.multicast.path import FIRST_RATE, Path
from mergecast.protocol.transfer.paths import Paths

PEER, DATAGRAM, TURN = Address("a", "0"), 1494, 0.01
new_flight = partial(Flight, 1, headroom=1)


def use(path, capacity):
    """Send for 20 s into a queue that never overflows."""
    seq, credit, free_at = 0, 0.0, 0.0
    for turn in range(2000):
        now = turn * TURN
        count, credit = divmod(credit + path.rate * TURN * (path.flight.space > 0), DATAGRAM)
        if count:
            seq, free_at = seq + int(count), max(free_at, now) + count * DATAGRAM / capacity
            path.on_sent(seq, int(count) * (DATAGRAM - 42), now)
        if turn % 33 == 0:
            at = round(1000 * free_at)
            path.on_receipt(Receipt(seat=0, datagram=seq, received=seq, at=at), now)


@pytest.mark.parametrize("capacity", [1.25e6, 12.5e6])
@pytest.mark.parametrize("share", [1, 0.25])
def test_a_new_view_starts_at_its_share_of_the_known_rate(capacity, share):
    paths = Paths()
    use(paths.by_multicast(new_flight, PEER, FIRST_RATE, 1), capacity)
    paths.by_multicast(new_flight, PEER, FIRST_RATE, 1)  # This view ends before anything is sent.
    path = paths.by_multicast(new_flight, PEER, FIRST_RATE, share)
    assert path.rate == pytest.approx(share * capacity, rel=0.15)
    assert paths.by_multicast(new_flight, Address("a", "1"), FIRST_RATE, 1).rate == FIRST_RATE


def test_a_known_window_is_used_from_the_first_receipt_on_and_not_before():
    paths = Paths()
    known = paths.by_broker(PEER, new_flight())
    for seq in range(1, 5):
        known.on_sent(seq, known.window, seq)
        known.on_receipt(seq, seq + 0.01)
    flight = paths.by_broker(PEER, new_flight())
    assert flight.window <= 64 * 1024 < known.window
    flight.on_sent(1, flight.window, 10)
    flight.on_receipt(1, 10.01)
    assert flight.window == known.window


def test_no_more_peers_are_remembered_than_a_swarm_can_have():
    paths = Paths()
    use(paths.by_multicast(new_flight, PEER, FIRST_RATE, 1), 12.5e6)
    for number in range(MAX_MEMBERS):
        paths.by_multicast(new_flight, Address("b", str(number)), FIRST_RATE, 1)
    assert paths.by_multicast(new_flight, PEER, FIRST_RATE, 1).rate == FIRST_RATE


def test_without_receipts_a_sender_backs_off_to_what_a_link_carries_and_recovers():
    limit = 2.5e6
    reports = LossReports(path := Path(new_flight(), limit))
    seq = received = reported_loss = 0
    rates = []
    for turn in range(1300):
        now, capacity = turn * TURN, limit * (0.3 if turn < 500 else 1)
        rates.append(rate := min(path.rate, limit))
        count = max(1, round(rate * TURN / DATAGRAM))
        seq, received = seq + count, received + count * min(1, capacity / rate)
        reports.on_sent(seq, count * (DATAGRAM - 42), now)
        if turn % 40 == 39 and seq - round(received) > reported_loss:
            reported_loss = seq - round(received)
            lacking = Reception(seat=0, seq=seq, received=round(received), blocks=((0, 1),))
            reports.on_reception(lacking, now)
    assert 0.25 < rates[499] / limit < 0.45
    assert rates[-1] == limit


def test_a_stall_while_there_is_little_to_send_is_soon_made_up_for():
    path, seq, now, rates = Path(new_flight(), 12.5e6), 0, 0.0, []
    for reading in range(20):
        is_stalled = 5 <= reading < 11
        count = 10 if is_stalled else max(10, int(min(path.rate, 12.5e6) * 0.33 / DATAGRAM))
        seq, now = seq + count, now + 0.33
        path.on_sent(seq, count * (DATAGRAM - 42), now)
        at = round(1000 * (now + 0.2 * (reading == 10)))
        path.on_receipt(Receipt(seat=0, datagram=seq, received=seq, at=at), now)
        rates.append(path.rate)
    assert min(rates) < 0.3e6
    assert rates[-1] > 6e6
