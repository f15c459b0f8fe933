"""Who is there, and what each peer has said in each view."""

import time
from collections import defaultdict

from ..digests import Member, seat_order


class Said:
    """One peer's messages in one view."""

    def __init__(self):
        self.moves, self.plan, self.seeds, self.commits, self.wants = {}, None, [], set(), []
        self.progress = {"done": 0, "sent": 0, "work": 0, "finished": False, "receipts": ()}

    def add(self, message):
        match message["type"]:
            case "moves":
                for move in message["moves"]:
                    self.moves.setdefault((move["generation"], move["step"], move["kind"]), move)
            case "accept":
                self.plan = self.plan or message["plan"]
                self.seeds = max(self.seeds, list(message["seeds"]))  # [D3]
            case "commit":
                self.commits.add(message["plan"])
            case "progress":
                self.progress = message
            case "want":
                self.wants.append(message)


class Roster:
    """`hellos` has every agent with our manifest, and `members` those that count, in seat order."""

    def __init__(self):
        self.hellos, self.members, self.rejected = {}, {}, set()
        self.named = {}  # The view that each peer speaks in.
        self.said = defaultdict(lambda: defaultdict(Said))  # By peer, then by view.
        self.changed_at = self.grew_at = time.monotonic()

    def note(self, peer, message, current_view):
        self.named[peer] = view = message["view"]
        for old in set(self.said[peer]) - {current_view, view}:  # [V7]
            del self.said[peer][old]
        self.said[peer][view].add(message)

    def add(self, peer, hello):
        if hello.get("hashed", 0) > self.hellos.get(peer, hello).get("hashed", 0):  # [X2]
            self.grew_at = time.monotonic()
        self.hellos[peer] = hello
        self.update()

    def remove(self, peer):
        self.hellos.pop(peer, None)
        self.update()

    def order(self, peer):
        return seat_order(peer[0])

    def update(self):
        ready = {peer: h for peer, h in self.hellos.items() if h["stage"] == "ready"}  # [V10]
        lowest = sorted(dict(sorted(ready, reverse=True)).items(), key=self.order)
        members = {
            p: Member(*p, ready[p]["has"], ready[p]["cost"], ready[p]["fair"]) for p in lowest
        }
        if members != self.members:
            self.changed_at = time.monotonic()
            if members.keys() - self.members.keys():
                self.grew_at = self.changed_at
            self.members = members

    def preparing(self):
        return [peer for peer, hello in self.hellos.items() if hello["stage"] != "ready"]
