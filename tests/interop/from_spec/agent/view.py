"""One view from start to end: negotiate, accept, exchange, commit."""

from collections import deque

from .. import sparse
from ..digests import plan_digest
from ..generations import capacity_of, cut_down, deal, runs
from ..negotiation import Negotiation, WrongMoveError
from ..rows import Code
from . import StopError
from .carriers import Carrier
from .exchange import Exchange

MOVES_PER_MESSAGE, EARLY_FRAMES = 32, 1024


class View:
    """`script` yields the seats that it waits for, and ends when all members have finished."""

    def __init__(self, link, roster, digest, folder):
        self.link, self.roster, self.digest, self.folder = link, roster, digest, folder
        self.members, self.peers = dict(roster.members), list(roster.members)
        self.seat = self.peers.index(link.me)
        self.others = [seat for seat in range(len(self.peers)) if seat != self.seat]
        self.is_chunked = self.all_have("receipts")
        self.is_sparse = bool(folder) and self.all_have("sparse")  # [S1]
        members = list(self.members.values())
        has = [member.has for member in members]
        divide = runs if self.is_sparse else deal  # [S2, D2]
        self.negotiated = divide(folder.numbering, has) if folder else []
        holdings = [cut_down(has, packets) for packets in self.negotiated] if folder else [has]
        self.talks = [
            Negotiation(digest, number, members, held, [self.seat], lambda s: self.said(s).moves)
            for number, held in enumerate(holdings)
        ]
        self.columns, self.codes = [], []
        self.plan, self.exchange, self.all_finished = None, None, False
        self.frames = deque(maxlen=EARLY_FRAMES)  # They may overtake the last `accept`.
        roster.said[link.me].pop(digest, None)  # On entering a view again, it starts afresh [V4].
        self.script = self.run()

    def all_have(self, feature):
        return all(feature in self.roster.hellos[peer]["features"] for peer in self.peers)

    def said(self, seat):
        return self.roster.said[self.peers[seat]][self.digest]

    def say(self, kind, **fields):
        self.said(self.seat).add({"type": kind, **fields})
        self.link.send(kind, view=self.digest, **fields)

    def say_moves(self, moves):
        for at in range(0, len(moves), MOVES_PER_MESSAGE):
            self.say("moves", moves=moves[at : at + MOVES_PER_MESSAGE])

    def repeat(self):  # [L1]
        self.say_moves(list(self.said(self.seat).moves.values()))
        if self.plan:
            self.say("accept", plan=self.plan, seeds=self.said(self.seat).seeds)
        if self.exchange:
            self.exchange.report()

    def run(self):
        yield from self.negotiate()
        self.accept()
        while seats := self.disagreeing():
            yield seats
        if self.folder:
            carrier = Carrier(self.link, self, self.is_chunked)
            self.exchange = Exchange(self.link, self, carrier, self.folder)
        while seats := self.unfinished():  # [A5]
            yield seats
        self.all_finished = True
        while self.is_someone_late():
            yield []
        if self.committer() == self.seat and self.others:
            self.say("commit", plan=self.plan)  # [A4]

    def negotiate(self):
        scripts = [talks.run() for talks in self.talks]
        while True:
            awaited = {seat for script in scripts for seat in next(script, [])}
            self.say_moves([move for talks in self.talks for move in talks.unsent])
            for talks in self.talks:
                talks.unsent.clear()
            if not awaited:
                return
            yield sorted(awaited)

    def accept(self):  # [A3]
        planners = [talks.planner for talks in self.talks]
        if not all(sum(p.rates) == p.alpha and p.can_decode(self.seat) for p in planners):
            raise StopError(1, {"error": "the plan fails its check"})
        self.plan = plan_digest(self.digest, [talks.history for talks in self.talks])
        has = [member.has for member in self.members.values()]
        for number, (columns, rates, terms) in enumerate(self.shapes()):
            self.columns.append(columns)
            held = cut_down(has, columns)
            self.codes.append(Code(self.digest, number, len(columns), held, rates, terms))
        self.accept_seeds([0] * len(self.codes))

    def shapes(self):
        for packets, talks in zip(self.negotiated, self.talks, strict=bool(self.folder)):
            rates, members = talks.planner.rates, list(self.members.values())
            if self.is_sparse:  # [S3]
                capacity = capacity_of(self.folder.numbering.piece_size)
                yield from sparse.choose(packets, members, rates, capacity)
            else:
                yield sparse.Shape(packets, rates)

    def accept_seeds(self, lowest):  # [D3]
        seeds = [
            code.first_good_seed(self.seat, s) for code, s in zip(self.codes, lowest, strict=True)
        ]
        self.say("accept", plan=self.plan, seeds=seeds)

    def disagreeing(self):
        own, accepts = self.said(self.seat), {seat: self.said(seat) for seat in self.others}
        for seat, said in accepts.items():
            if said.plan not in (None, self.plan):
                raise WrongMoveError(seat, "accepts another plan")
        offered = [said.seeds for said in accepts.values() if len(said.seeds) == len(own.seeds)]
        if (highest := list(map(max, zip(own.seeds, *offered, strict=True)))) != own.seeds:
            self.accept_seeds(highest)
        return [seat for seat, said in accepts.items() if not said.plan or said.seeds != own.seeds]

    def move_data(self, retry):
        if self.exchange:
            while self.frames:
                self.exchange.take(self.frames.popleft())
            self.exchange.advance(retry)

    def has_finished(self, seat):
        said = self.said(seat)
        return said.progress["finished"] if self.folder else self.plan and said.plan == self.plan

    def unfinished(self):
        return [seat for seat in range(len(self.peers)) if not self.has_finished(seat)]

    def is_someone_late(self):  # [D10]
        newcomers = self.roster.members.keys() - self.members.keys()
        return self.folder and (newcomers or self.roster.preparing())

    def committer(self):
        return self.talks[0].final_delegate() if self.talks else 0

    def is_committed(self):  # [A6]
        trusted = [s for s, peer in enumerate(self.peers) if peer not in self.roster.rejected]
        is_said = not self.others or any(self.plan in self.said(s).commits for s in trusted)
        return is_said and self.has_finished(self.seat)

    def holds(self):  # [V4, V5]
        roster, left = self.roster, self.members.keys() - self.roster.members.keys()
        if not roster.members.items() <= self.members.items() or left & roster.rejected:
            return False
        elsewhere = any(
            roster.named.get(p, self.digest) != self.digest
            for p in roster.members
            if p != self.link.me
        )
        finished = all(self.has_finished(self.peers.index(p)) for p in [self.link.me, *left])
        return not left or (finished and not elsewhere)

    def position(self):
        """Changes with every move that is used, and with any member's progress."""
        reports = [self.said(seat).progress for seat in self.others]
        counts = [(report["done"], report["work"]) for report in reports]
        steps = sum(talks.step for talks in self.talks)
        return self.digest, steps, counts, self.exchange and self.exchange.work

    def result(self):
        if self.folder:  # [C3]
            return 0 if self.folder.is_complete() else 3, {"complete": self.folder.is_complete()}
        rates = dict(zip(dict(self.peers), self.talks[0].planner.rates, strict=True))
        return 0, {"sum_rate": sum(rates.values()), "rates": rates}  # [C1]
