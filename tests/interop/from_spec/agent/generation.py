"""One generation's data at one member: the rows that it sends, and those that it decodes."""

from ..frames import CODED, TOP_UP, Frame
from ..rows import decode, encode


class Generation:
    def __init__(self, folder, packets, code, seed, seat):
        self.folder, self.packets, self.code, self.seat = folder, packets, code, seat
        self.factors = [code.coefficients(seed, sender) for sender in range(len(code.rates))]
        self.length = max(map(folder.numbering.length, packets))
        self.missing = set(range(len(packets))) - code.held[seat]
        self.rows, self.asked = {}, 0
        self.has_failed = False  # The rows were wrong or not enough, so only top-ups can help.

    def frame(self, kind, position, payload):
        return Frame(kind, self.code.view, self.seat, self.code.generation, position, payload)

    def known(self):
        return {c: self.folder.read(p) for c, p in enumerate(self.packets) if c not in self.missing}

    def own_rows(self):  # [D4]
        known = self.known()
        return [
            self.frame(CODED, row, encode(factors, known, self.length))
            for row, factors in enumerate(self.factors[self.seat])
        ]

    def top_up(self, column):  # [D8]
        if column < len(self.packets) and column not in self.missing:
            return self.frame(TOP_UP, column, self.folder.read(self.packets[column]))
        return None

    def fits(self, frame):  # [D13]
        at, length = frame.position, len(frame.payload)
        if frame.kind == CODED:
            return at < self.code.rates[frame.seat] and length == self.length
        is_top_up = frame.kind == TOP_UP and at < len(self.packets)
        return is_top_up and length == self.folder.numbering.length(self.packets[at])

    def take(self, frame):
        """Says whether the frame was news."""
        if not self.missing or not self.fits(frame):
            return False
        if frame.kind == TOP_UP:
            return frame.position in self.missing and self.store(frame.position, frame.payload)
        if self.has_failed or (frame.seat, frame.position) in self.rows:
            return False
        self.rows[frame.seat, frame.position] = frame.payload
        if len(self.rows) >= len(self.missing):
            self.solve()
        return True

    def store(self, column, data):
        if is_right := self.folder.store(self.packets[column], data):
            self.missing.remove(column)
        return is_right

    def solve(self):  # [D6]
        rows = [(self.factors[seat][row], payload) for (seat, row), payload in self.rows.items()]
        solved = decode(rows, self.known(), len(self.packets))
        stored = [self.store(column, data) for column, data in solved.items()]
        self.has_failed = not all(stored) or not self.late_senders()
        if not self.missing:
            self.rows.clear()

    def late_senders(self):
        rates = {seat: rate for seat, rate in enumerate(self.code.rates) if seat != self.seat}
        return {
            seat for seat in rates for row in range(rates[seat]) if (seat, row) not in self.rows
        }

    def wishes(self):
        """Each call turns to the next holder of each packet."""
        wishes = []
        for column in sorted(self.missing):
            holders = [seat for seat, held in enumerate(self.code.held) if column in held]
            wishes.append({"column": column, "seat": holders[self.asked % len(holders)]})
        self.asked += 1
        return wishes
