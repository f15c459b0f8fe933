"""Timers, and the count of probes that each peer has left unanswered."""

import time
from collections import Counter


class Liveness:
    def __init__(self, roster, peer_timeout):
        self.roster, self.peer_timeout = roster, peer_timeout
        self.heard_at, self.unanswered = {}, Counter()
        self.position, self.probes = None, 0  # The probes are those since the position changed.
        self.moved_at = self.probed_at = time.monotonic()

    def retry(self):
        return min(1, self.peer_timeout / 5) + len(self.roster.members) ** 2 / 2500

    def patience(self):
        return max(3, round(self.peer_timeout / self.retry()))

    def hear(self, peer):
        self.heard_at[peer], self.unanswered[peer] = time.monotonic(), 0

    def forget(self, peer):
        self.heard_at.pop(peer, None)
        self.unanswered.pop(peer, None)

    def note_position(self, position):
        if position != self.position:
            self.position, self.probes, self.moved_at = position, 0, time.monotonic()

    def note_relayed_probe(self, ask):
        """Only probes that the broker has relayed count against a peer [L3]."""
        self.unanswered.update(peer for peer in self.heard_at if peer[0] in ask)

    def start_probe(self, is_gathering):
        """Says whether a probe is due, and if so starts the wait for the next [L2]."""
        now, retry = time.monotonic(), self.retry()
        interval = 5 * retry if is_gathering and not +self.unanswered else retry
        if is_due := now - self.probed_at >= interval and now - self.moved_at >= 2 * retry:
            self.probed_at = now
        return is_due

    def suspects(self, view):  # [L2]
        long_ago = time.monotonic() - 2 * self.retry()
        return [
            peer
            for peer, heard_at in self.heard_at.items()
            if heard_at < long_ago
            or peer not in self.roster.hellos
            or self.roster.named.get(peer, view) != view
        ]

    def silent(self):  # [L3]
        return [peer for peer, count in self.unanswered.items() if count >= self.patience()]
