"""The feature `sparse`: dense generations, and the choice between them and slices."""

from collections import Counter, defaultdict
from typing import NamedTuple

from .generations import cut_down
from .negotiation import Negotiation
from .placing import ROUND, ceiling, classes, place


class Shape(NamedTuple):
    """A generation. `terms` has the columns of each row of each seat, or is None if it is dense."""

    columns: list
    rates: list
    terms: list | None = None


def of_slice(rows, seats):
    columns = sorted({packet for row in rows for packet in row.terms})
    terms = [
        [sorted(map(columns.index, row.terms)) for row in rows if row.sender == seat]
        for seat in range(seats)
    ]
    return Shape(columns, list(map(len, terms)), terms)


def spread(packets, has_sets, count, capacity):
    hands, lacks, rest = [[] for _ in range(count)], [Counter() for _ in range(count)], []
    for lackers, members in classes(packets, has_sets):
        each = len(members) // count
        for k, hand in enumerate(hands):
            hand.extend(members[k * each : (k + 1) * each])
        rest += [(packet, lackers) for packet in members[count * each :]]
    for packet, lackers in rest:
        counts = {k: [lacks[k][j] for j in lackers] for k in range(count)}
        *_, chosen = min((max(c), sum(c), k) for k, c in counts.items() if len(hands[k]) < capacity)
        hands[chosen].append(packet)
        lacks[chosen].update(lackers)
    return [sorted(hand) for hand in hands if hand]


def deal(packets, has_sets, capacity, limit):
    hands, n = [], len(packets)
    for batch in spread(packets, has_sets, ceiling(n, ROUND), n):
        most = max(len(set(batch) - has) for has in has_sets)
        count = max(ceiling(len(batch), capacity), ceiling(most, limit))
        hands += spread(batch, has_sets, 1 if len(batch) <= capacity else count, capacity)
    return hands


def honest_rates(members, columns, generation):
    held, moves = cut_down([member.has for member in members], columns), defaultdict(dict)
    talks = Negotiation("", generation, members, held, range(len(members)), moves.__getitem__)
    assert not list(talks.run()), "whoever plays every seat waits for nobody"
    return talks.planner.rates


def choose(packets, members, rates, capacity):
    """The generations of one run, for which `rates` were negotiated."""
    has_sets, alpha = [member.has for member in members], sum(rates)

    def dense(some, limit):
        hands = deal(some, has_sets, capacity, limit)
        return [Shape(hand, honest_rates(members, hand, n)) for n, hand in enumerate(hands)]

    def rows(shapes):
        return sum(sum(shape.rates) for shape in shapes)

    slices, left_over = place(packets, has_sets, rates, capacity)
    candidate = [of_slice(each, len(members)) for each in slices] + dense(left_over, 64)
    for limit in 64, 128, 256:
        if rows(candidate) > (alpha if len(packets) <= capacity else alpha + alpha // 50):
            candidate = min(candidate, dense(packets, limit), key=rows)
    return candidate
