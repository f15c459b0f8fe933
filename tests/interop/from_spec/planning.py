"""Planning: bounds, partners, candidates and rates, as pure functions of the view."""


def match(has, quotas, taker):
    """Fills the quotas with distinct packets, then gives the taker all that it can get.

    Returns how many that is, and whom the taker's last, failed search reached.
    """
    owner = {}

    def give(who, reached):
        reached.add(who)
        for packet in sorted(has[who], key=owner.__contains__):  # Free packets first.
            if packet not in owner or (
                owner[packet] not in reached and give(owner[packet], reached)
            ):
                owner[packet] = who
                return True
        return False

    for who, quota in quotas.items():
        for _ in range(quota):
            give(who, set())
    count = 0
    while give(taker, reached := set()):
        count += 1
    return count, reached


class Planner:
    """A coalition is a sorted tuple of seats, so coalitions sort by name."""

    def __init__(self, has, costs, fair, generation):
        self.has, seats = has, range(len(has))
        self.costs, self.fair, self.generation = costs, fair, generation
        self.coalitions = [(seat,) for seat in seats]
        self.rates = [0] * len(has)
        self.total = len(self.held(seats))
        splits = [[(j,), tuple(i for i in seats if i != j)] for j in seats]
        self.alpha = max(map(self.bound, [self.coalitions, *splits])) if len(has) > 1 else 0

    def held(self, *parts):
        return frozenset().union(*(self.has[seat] for part in parts for seat in part))

    def overlap(self, a, b):
        return len(self.held(a) & self.held(b))

    def bound(self, parts):
        union = len(self.held(*parts))
        return -(sum(len(self.held(part)) - union for part in parts) // (len(parts) - 1))

    def xi(self, parts):
        s = self.total - self.alpha
        return len(self.held(*parts)) - s - sum(len(self.held(part)) - s for part in parts)

    def best_partner(self, coalition):
        others = [other for other in self.coalitions if other != coalition]
        return max(others, key=lambda other: self.overlap(coalition, other))

    def merged_rates(self, parts):
        """In seat order, or None if the parts have no rates."""
        seats, union = sorted(sum(parts, ())), len(self.held(*parts))
        slack = {x: len(self.held(x)) - sum(self.rates[j] for j in x) for x in parts}
        t = min(union - self.bound(parts), *slack.values())
        largest = max(parts, key=len)
        rates = {j: self.rates[j] if j in largest else 0 for j in seats}
        outside = [j for j in seats if j not in largest]

        if len(seats) == len(self.has) and (self.fair or len(set(self.costs)) > 1):
            rates = self.preferred_rates(t)
        elif len(outside) == 1:
            rates[outside[0]] = union - len(self.held(largest))
            for _ in range(slack[largest] - t):
                rates[min(largest, key=rates.get)] += 1
        else:
            for j in outside:
                rates[j] = min(self.rates[j], self.ceiling(j, rates, t))
            for j in seats:
                rates[j] = self.ceiling(j, rates, t)
        return list(rates.values()) if sum(rates.values()) == union - t else None

    def ceiling(self, seat, rates, t):
        return match(self.has, {i: rate for i, rate in rates.items() if i != seat}, seat)[0] - t

    def preferred_rates(self, t):  # [P2]
        rates = dict.fromkeys(range(len(self.has)), 0)
        turns = sorted(rates, key=lambda seat: (seat - self.generation) % len(rates))
        for cost in sorted(set(self.costs)):
            rising = [seat for seat in turns if self.costs[seat] == cost]
            while rising:
                seat = rising.pop(0)
                ceiling = self.ceiling(seat, rates, t)
                if not self.fair:
                    rates[seat] = ceiling
                elif rates[seat] < ceiling:
                    rates[seat] += 1
                    rising.append(seat)
        return rates

    def line(self):
        return sorted(self.coalitions, key=max)

    def shares(self):
        line = self.line()
        size = max(min(6, len(line) - 1), -(-len(line) // 8))
        return [line[start : start + size] for start in range(0, len(line), size)]

    def worst(self, others, last):
        has = {x: self.held(x) for x in [*others, last]}
        quotas = {x: len(has[x]) - (self.total - self.alpha) for x in others if x != last}
        count, reached = match(has, quotas, last)
        return reached if count < len(has[last]) else None

    def candidate(self):
        """Its parts and the coalition at which it ends, or two Nones."""
        line = self.line()
        for p, last in enumerate(line):
            if found := self.worst(line[:p], last):
                for earlier in line[:p]:
                    if earlier in found:
                        found = self.worst(found - {earlier}, last) or found
                return sorted(found), last
        return None, None

    def merge(self, parts, rates):
        merged = tuple(sorted(sum(parts, ())))
        self.coalitions = sorted({*self.coalitions, merged} - set(parts))
        for seat, rate in zip(merged, rates, strict=True):
            self.rates[seat] = rate
        return merged

    def raise_alpha(self):
        if len(self.coalitions) > 1:
            self.alpha = max(self.alpha, self.bound(self.coalitions))

    def can_decode(self, seat):
        missing = [packets - self.has[seat] for packets in self.has]
        senders = [i for i, rate in enumerate(self.rates) for _ in range(rate)]
        # Each missing packet needs a broadcast of its own from somebody who holds it.
        sources = {
            packet: [n for n, i in enumerate(senders) if packet in missing[i]]
            for packet in frozenset().union(*missing)
        }
        spare, _ = match({**sources, None: range(len(senders))}, dict.fromkeys(sources, 1), None)
        return len(senders) - spare == len(sources)
