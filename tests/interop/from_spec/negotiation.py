"""The negotiation of one generation. The generators yield the seats that they wait for."""

from .digests import first_history, next_history
from .planning import Planner


class WrongMoveError(Exception):
    """Its arguments are the sender's seat, and what is wrong."""


class Negotiation:
    """Plays the seats in `own`. `heard(seat)` gives a seat's moves by (generation, step, kind)."""

    def __init__(self, view, generation, members, held, own, heard):
        costs, fair = [m.cost for m in members], any(m.fair for m in members)
        self.planner = Planner(held, costs, fair, generation)
        self.generation, self.own, self.heard = generation, own, heard
        self.history, self.merges = first_history(view, generation), []
        self.delegates = {coalition: coalition[0] for coalition in self.planner.coalitions}
        self.unsent = []

    @property
    def step(self):
        return len(self.merges)

    def run(self):
        new, offers = self.planner.coalitions, []
        while len(self.planner.coalitions) > 1:
            offers += yield from self.collect_offers(new)
            parts, maker, rates = self.choose(offers) or (yield from self.search())
            new = [self.merge(parts, self.delegates[maker], rates)]
            offers = [offer for offer in offers if set(offer[0]).isdisjoint(parts)]

    def final_delegate(self):
        return self.delegates[self.planner.coalitions[0]]

    def proposal(self, parts):
        if parts is None or (rates := self.planner.merged_rates(parts)) is None:
            return None
        names, sizes = [x[0] for x in parts], [len(self.planner.held(x)) for x in parts]
        return {"parts": names, "sizes": sizes, "xi": self.planner.xi(parts), "rates": rates}

    def make_move(self, maker, kind, parts):
        move = {"generation": self.generation, "step": self.step, "kind": kind}
        move |= {"history": self.history, "proposal": self.proposal(parts)}
        self.heard(self.delegates[maker])[self.generation, self.step, kind] = move
        self.unsent.append(move)

    def move_of(self, coalition, kind):
        return self.heard(self.delegates[coalition]).get((self.generation, self.step, kind))

    def require(self, condition, seat, detail):
        if not condition and seat not in self.own:
            raise WrongMoveError(seat, detail)

    def read_move(self, maker, kind):
        """The checked move of that coalition's delegate, as (parts, maker, rates), or None."""
        move, seat, planner = self.move_of(maker, kind), self.delegates[maker], self.planner
        self.require(move["history"] == self.history, seat, "another history")
        if (proposal := move["proposal"]) is None:
            self.require(kind == "search", seat, "an offer of nothing")
            return None
        parts = [x for x in planner.coalitions if x[0] in proposal["parts"]]
        self.require([x[0] for x in parts] == proposal["parts"], seat, "wrong parts")
        self.require(
            [len(planner.held(x)) for x in parts] == proposal["sizes"], seat, "wrong sizes"
        )
        self.require(planner.xi(parts) == proposal["xi"], seat, "wrong xi")
        if kind == "pair":
            self.require(len(parts) == 2 and maker in parts, seat, "not a pair with its own")
        else:
            is_closing = maker == planner.line()[-1] and parts == planner.coalitions
            self.require(proposal["xi"] < 0 or is_closing, seat, "not a violating set")
        return parts, maker, proposal["rates"]

    def collect_offers(self, new):
        for coalition in new:
            if self.delegates[coalition] in self.own:  # [N1]
                pair = sorted([coalition, self.planner.best_partner(coalition)])
                self.make_move(coalition, "pair", pair)
        offers = {}
        while True:
            for coalition in new:
                if coalition not in offers and self.move_of(coalition, "pair"):
                    offers[coalition] = self.read_move(coalition, "pair")
            if len(offers) == len(new):  # [N2]
                return list(offers.values())
            yield [self.delegates[coalition] for coalition in new if coalition not in offers]

    def choose(self, offers):  # [N3]
        planner = self.planner
        best = min(offers, key=lambda offer: (-planner.overlap(*offer[0]), offer[0], offer[1]))
        pays = planner.overlap(*best[0]) > planner.total - planner.alpha
        return best if pays or len(planner.coalitions) == 2 else None

    def search_share(self, share, is_last):  # [N8]
        parts, end = self.planner.candidate()
        return parts if end in share else self.planner.coalitions if is_last else None

    def search(self):
        shares = self.planner.shares()
        for share in shares:
            if self.delegates[share[-1]] in self.own:
                self.make_move(share[-1], "search", self.search_share(share, share is shares[-1]))
            while not self.move_of(share[-1], "search"):
                yield [self.delegates[share[-1]]]
            if winner := self.read_move(share[-1], "search"):
                return winner
        _, end = self.planner.candidate()
        guilty = next((share for share in shares if end in share), shares[-1])
        raise WrongMoveError(self.delegates[guilty[-1]], "nobody proposed a merge")

    def merge(self, parts, proposer, rates):
        self.require(rates == self.planner.merged_rates(parts), proposer, "wrong rates")
        merged, alpha = self.planner.merge(parts, rates), self.planner.alpha
        self.delegates[merged] = next(d for x in parts if (d := self.delegates[x]) != proposer)
        self.history = next_history(self.history, merged, alpha, rates)
        self.merges.append(
            {"seats": list(merged), "alpha": alpha, "rates": rates, "history": self.history}
        )
        self.planner.raise_alpha()  # [N7]
        return merged
