"""Beside a flow that keeps a short queue, on a modelled link of 100 Mbit/s."""

import random
from statistics import mean

import pytest

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.messages.models import Receipt
from mergecast.protocol.multicast.path import FIRST_RATE, Path

CAPACITY, DATAGRAM, TURN, TURNS_PER_RECEIPT = 12.5e6, 1494, 0.005, 66


def share_of_each_second(other_window, seconds, lateness=0.0):
    """The other flow keeps `other_window(now)` bytes in the queue, as BBR does on a LAN."""
    rng, path = random.Random(1), Path(Flight(1, headroom=1), FIRST_RATE)
    seq = received = highest = 0
    credit = free_at = arrived_at = 0.0
    others, taken = [], [0] * seconds
    for turn in range(round(seconds / TURN)):
        now = turn * TURN
        others = [through_at for through_at in others if through_at > now]
        while len(others) < other_window(now) / DATAGRAM:
            others.append(free_at := max(free_at, now) + DATAGRAM / CAPACITY)
        count, credit = divmod(credit + path.rate * TURN * (path.flight.space > 0), DATAGRAM)
        for _ in range(int(count)):
            seq += 1
            if free_at - now < 0.1:
                arrived_at = free_at = max(free_at, now) + DATAGRAM / CAPACITY
                highest, received = seq, received + 1
                taken[int(now)] += DATAGRAM
        if count:
            path.on_sent(seq, int(count) * (DATAGRAM - 42), now)
        if turn % (TURNS_PER_RECEIPT if now > 1 else 20) == 0:
            at = round(1000 * (arrived_at + 0.015 * (rng.random() < lateness)))
            path.on_receipt(Receipt(seat=0, datagram=highest, received=received, at=at), now)
    return [each / CAPACITY for each in taken]


@pytest.mark.parametrize("arrival", [0, 5])
def test_another_flow_gets_its_part_and_we_take_it_back_afterwards(arrival):
    shares = share_of_each_second(lambda now: 120_000 * (arrival <= now < 20), 30)
    assert 0.45 < mean(shares[arrival + 3 : 20]) < 0.65, shares
    assert min(shares[24:]) > 0.9, shares


@pytest.mark.parametrize("lateness", [0, 0.25])
def test_looking_for_company_costs_little_even_if_readings_are_late(lateness):
    shares = share_of_each_second(lambda _: 0, 62, lateness)[2:]
    assert mean(shares) > 0.97
