"""The feature `direct`. This agent has no multicast, so it always chooses to pull first."""

import time

from .switchboard import Switchboard

IDLE, NEWS_PAUSE, MOST_HASHED = 4.0, 1.0, 262_144


def pulls(hello):
    return hello["stage"] == "hashing" and bool(hello["direct"] and hello["direct"]["pulling"])


class Direct:
    def __init__(self, options, presence, manifest):
        self.presence, self.roster, self.me = presence, presence.roster, presence.me
        self.peer_timeout, self.board = options.peer_timeout, Switchboard(presence.link, manifest)
        where = {"hosts": [self.board.host], "port": self.board.port}
        self.offer = where | {"via": options.via, "pulling": False, "unreached": []}
        self.spent = set()  # The holders that were there when pulls last ended.
        self.held, self.has, self.wanted = None, frozenset(), set()
        self.moved_at = self.announced_at = 0

    def others(self):
        return {peer: hello for peer, hello in self.roster.hellos.items() if peer != self.me}

    def holders(self):
        return {
            peer: hello
            for peer, hello in self.others().items()
            if hello["direct"] and (hello["stage"] == "ready" or pulls(hello))
            if peer not in self.board.liars
        }

    def is_welcome(self, peer, serves):  # [X5]
        return peer in self.others() if serves else self.offer["pulling"] and peer in self.holders()

    def advance(self, folder, needed):
        """No pull starts until `needed` members have hashed."""
        self.board.poll(folder, self.is_welcome)
        self.take_stock(folder)
        for server in self.board.of_kind(serves=True).values():
            server.advance(self.has)
        self.call_back()
        if not self.offer["pulling"] and self.should_start(needed):
            self.moved_at = time.monotonic()
            self.announce_pulling(folder, [])
        if self.offer["pulling"]:
            self.pull(folder)
        self.board.flush()

    def take_stock(self, folder):
        if self.held != len(folder.good):
            self.held, self.has, self.moved_at = len(folder.good), folder.has(), time.monotonic()
            packets = enumerate(folder.numbering.packets)
            self.wanted = {n for n, pieces in packets if not folder.good.issuperset(pieces)}

    def call_back(self):  # [X12]
        for peer, hello in self.others().items():
            if hello["direct"] and self.me[0] in hello["direct"]["unreached"]:
                self.board.dial(peer, True, hello["direct"])

    def should_start(self, needed):
        hashed = sum(hello["stage"] == "ready" or pulls(hello) for hello in self.others().values())
        fresh = [hello for peer, hello in self.holders().items() if peer not in self.spent]
        is_worth_it = any(pulls(hello) or hello["has"] & self.wanted for hello in fresh)
        return self.wanted and 1 + hashed >= needed and is_worth_it

    def pull(self, folder):
        holders, pullers = self.holders(), self.board.of_kind(serves=False)
        for peer, puller in pullers.items():
            puller.ask(self.wanted.difference(*(each.asked for each in pullers.values())))
            if puller.is_overdue(self.peer_timeout):
                self.board.close((peer, False))
        if not self.wanted or self.has_run_dry(holders, pullers):
            self.stop(holders)
            return
        for peer, hello in holders.items():
            self.board.dial(peer, False, hello["direct"])
        self.announce_pulling(folder, self.unreached(holders.keys() - pullers.keys()))

    def unreached(self, peers):  # [X11]
        ports = {peer: self.roster.hellos[peer]["direct"]["port"] for peer in peers}
        return sorted(p[0] for p in peers if not ports[p] or self.board.is_unreached(p))[:16]

    def has_run_dry(self, holders, pullers):  # [X3]
        idle = time.monotonic() - self.moved_at
        if any(puller.asked for puller in pullers.values()):
            return idle > 2 * self.peer_timeout
        return idle > IDLE or all(p in pullers and pullers[p].on_offer is not None for p in holders)

    def announce_pulling(self, folder, unreached):  # [X1]
        """Progress alone waits a while, though an answer to a probe shows it at once."""
        is_news = not self.offer["pulling"] or unreached != self.offer["unreached"]
        lacks = len(self.wanted - folder.numbering.pack_of.keys())
        self.offer = self.offer | {"pulling": True, "lacks": lacks, "unreached": unreached}
        self.presence.hello = self.presence.hello | self.as_hashing() | {"direct": self.offer}
        if is_news or self.moved_at > self.announced_at + NEWS_PAUSE:
            self.announced_at = time.monotonic()
            self.presence.announce()

    def as_hashing(self):
        return {"stage": "hashing", "has": frozenset(), "hashed": min(self.held, MOST_HASHED)}

    def stop(self, holders):  # [X3]
        self.spent = set(holders)
        self.offer = self.offer | {"pulling": False, "unreached": []}
        self.presence.announce(stage="ready", has=self.has, hashed=0, direct=self.offer)
