"""The feature `sparse`: classes, rows, and the placing of packets in them."""

import hashlib
from collections import Counter, defaultdict

from .digests import labelled

ROUND = 8192


def ceiling(a, b):
    return -(-a // b)


def classes(packets, has_sets):
    """Each class as its lackers and its packets, in the order."""
    found = defaultdict(list)
    for packet in sorted(packets):
        found[tuple(j for j, has in enumerate(has_sets) if packet not in has)].append(packet)
    return sorted(found.items(), key=lambda each: (-len(each[0]), each[1][0]))


class Row:
    def __init__(self, sender, seats):
        self.sender, self.free, self.terms = sender, set(range(seats)) - {sender}, []

    def is_usable(self, lacker, lackers):
        return lacker in self.free and self.sender not in lackers

    def take(self, packet, served):
        self.terms.append(packet)
        self.free.difference_update(served)


def senders_by_slice(rates, capacity):
    due = sorted(((2 * i + 1) * 2**39 // r, j) for j, r in enumerate(rates) for i in range(r))
    size = min(capacity, 64 if len(rates) > 32 else 32)
    return [[seat for _, seat in due[at : at + size]] for at in range(0, len(due), size)]


def rounds(packets, has_sets):
    """What each class gives to each round."""
    count, position = ceiling(len(packets), ROUND), 0
    given = [[] for _ in range(count)]
    for lackers, members in classes(packets, has_sets):
        shares, start = Counter((position + n) % count for n in range(len(members))), 0
        for b in range(count):
            given[b].append((lackers, members[start : start + shares[b]]))
            start += shares[b]
        position += len(members)
    return given


def split(packet, lackers, slices):
    """Steps 2 and 3. Returns whether the packet has found room."""

    def merit(rows):
        rooms = [sum(row.is_usable(j, lackers) for row in rows) for j in lackers]
        return min(rooms), sum(rooms)

    if not slices or not merit(best := max(slices, key=merit))[0]:
        return False
    waiting = lackers
    while waiting:
        candidates, served = best, []
        for lacker in waiting:
            if usable := [row for row in candidates if row.is_usable(lacker, lackers)]:
                candidates, served = usable, [*served, lacker]
        candidates[0].take(packet, served)
        waiting = [lacker for lacker in waiting if lacker not in served]
    return True


def place(packets, has_sets, rates, capacity):
    """The remaining slices, each a list of rows, and the packets that are left over."""
    slices = [[Row(j, len(rates)) for j in each] for each in senders_by_slice(rates, capacity)]
    given, left_over = rounds(packets, has_sets), []
    for b, shares in enumerate(given):
        first, end = (ceiling(len(slices) * n, len(given)) for n in (max(0, b - 1), b + 1))
        opened = slices[first:end]
        for lackers, members in shares:
            # Places only fill up, so neither a row nor a class that had no room gets any later.
            fitting = (row for rows in opened for row in rows if row.free.issuperset(lackers))
            for n, packet in enumerate(members):
                if row := next(fitting, None):
                    row.take(packet, lackers)
                elif not split(packet, lackers, opened):
                    left_over += members[n:]
                    break
    kept = [[row for row in rows if row.terms] for rows in slices]
    return [rows for rows in kept if rows], sorted(left_over)


def coefficients(view, generation, seed, seat, columns, terms):
    """`terms` has the columns of each row of each seat."""
    uses = Counter(column for rows in terms for row in rows for column in row)
    text = labelled("coefficients", view, generation, seed, seat)
    stream, matrix = iter(hashlib.shake_128(text).digest(sum(map(len, terms[seat])))), []
    for row in terms[seat]:
        drawn = {column: next(stream) or 1 for column in sorted(row)}
        factors = {column: drawn[column] if uses[column] > 1 else 1 for column in row}
        matrix.append(bytes(factors.get(column, 0) for column in range(columns)))
    return matrix
