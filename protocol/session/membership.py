"""Deciding when a new view starts, and with whom."""

import math

from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.roster import Roster
from mergecast.protocol.session.settings import QUIET, Settings
from mergecast.protocol.session.view import View


class Membership:
    def __init__(self, settings: Settings, me: Address, roster: Roster) -> None:
        self.review_at = math.inf
        """When `next_members` may give another answer than last time."""
        self.unsettled = False
        """The roster has changed since the current view started."""
        self._settings = settings
        self._me = me
        self._roster = roster
        self._started = False
        self._changed_at = -math.inf
        self._regroup_until = -math.inf
        self._candidate: tuple[dict[Address, Hello], str] | None = None

    def roster_changed(self, now: float) -> None:
        self._changed_at = self.review_at = now
        self._candidate = None
        self.unsettled = True

    def peer_named_another_view(self, now: float) -> None:
        if self.unsettled:
            self.review_at = now

    def reconnected(self, now: float) -> None:
        """Peers come back from a broker's restart one by one. Do not go on without them yet."""
        self._regroup_until = now + self._settings.peer_timeout

    def _note_start(self, view: View) -> None:
        """The first start is over once a whole view has proved to be alive, and not leftovers."""
        if not self._started:
            peers = (self._roster.peers.get(address) for address in view.addresses)
            self._started = all(peer and peer.heard_at is not None for peer in peers)

    def was_false_start(self, view: View) -> bool:
        """Whether the view reached the expected number only with members that are now gone."""
        self._note_start(view)
        return self.unsettled and self._start_time(view) == math.inf

    def next_members(self, now: float, view: View | None) -> dict[Address, Hello] | None:
        """The members of the view to start now, if any."""
        self.review_at = math.inf
        start_at = self._start_time(view)
        named = {peer.view for peer in self._roster.peers.values() if peer.early}
        if now < start_at and not named and not view:
            self.review_at = start_at
            return None
        members, digest = self._candidate = self._candidate or self._members_and_digest()
        if self._me not in members:  # not relayed back yet, or an earlier agent has our id
            return None
        if view and digest == view.digest:
            self.unsettled = False
            return None
        if view and self._only_finished_members_left(view, members):
            return None
        # A peer that already speaks in this very view has done the waiting for us.
        if now < start_at and digest not in named:
            self.review_at = start_at
            return None
        self.unsettled = False
        return members

    def _members_and_digest(self) -> tuple[dict[Address, Hello], str]:
        members = self._roster.members()
        return members, digests.view(members)

    def _start_time(self, view: View | None) -> float:
        present, expect = len(self._roster), self._settings.expect
        if not self._started and present < (expect or 2):
            return math.inf
        if not view:
            return self._changed_at + (0 if expect else QUIET)
        settled_at = self._changed_at + self._settings.settle(present)
        return max(settled_at, self._regroup_until) if present < len(view.ids) else settled_at

    def _only_finished_members_left(self, view: View, members: dict[Address, Hello]) -> bool:
        """Those who finish first leave while others still wait for the last words. That is fine."""
        if not view.has_finished(self._me):
            return False
        for address, hello in members.items():
            known = view.members.get(address)
            moved_on = self._roster.peers[address].early
            if not known or known.bitmap != hello.bitmap or moved_on:
                return False
        return all(view.has_finished(address) for address in view.members.keys() - members.keys())
