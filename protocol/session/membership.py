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
        """When `review` may come to another conclusion than last time."""
        self.unsettled = False
        """The roster differs from the current view."""
        self.changing = False
        """It differs in a way that ends the view, as of the last review."""
        self._settings = settings
        self._me = me
        self._roster = roster
        self._started = False
        self._changed_at = -math.inf
        self._regroup_until = -math.inf
        self._candidate: tuple[dict[Address, Hello], str] | None = None

    @property
    def needed(self) -> int:
        """The fewest agents with which a view may start."""
        return 1 if self._started else self._settings.expect or 2

    def roster_changed(self, now: float) -> None:
        self._changed_at = self.review_at = now
        self._candidate = None
        self.unsettled = True

    def look_again(self, now: float) -> None:
        """A peer has named another view, or a job has ended."""
        if self.unsettled:
            self.review_at = now

    def reconnected(self, now: float) -> None:
        """Peers come back from a broker's restart one by one. Do not go on without them yet."""
        self._regroup_until = now + self._settings.peer_timeout

    def was_false_start(self, view: View) -> bool:
        """Whether the view reached the expected number only with members that are now gone.

        The first start is over once a whole view has proved to be alive, and not leftovers.
        """
        if not self._started:
            others = (address for address in view.addresses if address != self._me)
            self._started = view.agreed or all(self._is_alive(address, view) for address in others)
        return self.unsettled and len(self._roster) < self.needed and not self._started

    def review(self, now: float, view: View | None) -> dict[Address, Hello] | None:
        """The members of the view that may start now, if any."""
        self.review_at = math.inf
        start_at = self._start_time(view)
        named = {peer.view for peer in self._roster.peers.values() if peer.view and peer.hello}
        if now < start_at and not named and not view:
            self.review_at = start_at
            return None
        members, digest = self._candidate = self._candidate or self._members_and_digest()
        self.unsettled = not view or digest != view.digest
        self.changing = self.unsettled and not (view and self._only_finished_left(view, members))
        if not self.changing or self._me not in members:  # not relayed back yet, or our id is taken
            return None
        # A peer that already speaks in this very view has done the waiting for us.
        if now < start_at and digest not in named:
            self.review_at = start_at
            return None
        return members

    def entered(self) -> None:
        self.unsettled = self.changing = False

    def _is_alive(self, address: Address, view: View) -> bool:
        """With a key, replays must not count either. They cannot name a view with us in it."""
        if not (peer := self._roster.peers.get(address)):
            return False
        return peer.view == view.digest if self._settings.key else peer.heard_at is not None

    def _members_and_digest(self) -> tuple[dict[Address, Hello], str]:
        members = self._roster.members()
        return members, digests.view(members)

    def _start_time(self, view: View | None) -> float:
        present = len(self._roster)
        if present < self.needed:
            return math.inf
        if view:
            settled_at = self._changed_at + self._settings.settle(present)
            return max(settled_at, self._regroup_until) if present < len(view.ids) else settled_at
        if self._settings.expect:
            return self._changed_at
        return math.inf if self._roster.preparing else self._changed_at + QUIET

    def _only_finished_left(self, view: View, members: dict[Address, Hello]) -> bool:
        """Those who finish first leave while others still wait for the last words. That is fine."""
        if not view.has_finished(self._me):
            return False
        for address, hello in members.items():
            known = view.members.get(address)
            moved_on = self._roster.peers[address].view not in (None, view.digest)
            if not known or known.stance != hello.stance or moved_on:
                return False
        return all(view.has_finished(address) for address in view.members.keys() - members.keys())
