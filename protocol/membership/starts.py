"""Deciding when a new view starts, and with whom."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from mergecast.protocol.interface.settings import QUIET, Settings
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages.models import GROUPS
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address


class Finding(Enum):
    """How the roster compares with the current view."""

    SAME = auto()
    ONLY_FINISHED_LEFT = auto()
    DIFFERENT = auto()


class Review(NamedTuple):
    finding: Finding
    next_view: Seating | None = None
    """The view that may start now."""


class ViewStarter:
    def __init__(
        self,
        settings: Settings,
        me: Address,
        roster: Roster,
        has_finished: Callable[[Address], bool],
        goes_on: Callable[[Seating, float], bool],
    ) -> None:
        """`goes_on` says whether the current view outlasts a change of the roster to that."""
        self.review_at = math.inf
        """When `review` may come to another conclusion than last time."""
        self._settings, self._me, self._roster = settings, me, roster
        self._has_finished, self._goes_on = has_finished, goes_on
        self._first_start_is_over = False
        self._changed_at = self._regroup_until = -math.inf
        self._candidate: Seating | None = None

    @property
    def needed(self) -> int:
        """The fewest agents with which a view may start."""
        return 1 if self._first_start_is_over else self._settings.expect or 2

    def roster_changed(self, now: float) -> None:
        self._changed_at = self.review_at = now
        self._candidate = None

    def review_again(self, now: float) -> None:
        self.review_at = now

    def end_first_start(self) -> None:
        """Pieces have come from a member, while as many were there as a first view needs."""
        self._first_start_is_over = True

    def reconnected(self, now: float) -> None:
        """Peers come back from a broker's restart one by one. Do not go on without them yet."""
        self._regroup_until = now + self._settings.peer_timeout

    def was_false_start(self, view: Seating, *, is_agreed: bool) -> bool:
        """Whether the view reached the expected number only with members that are now gone.

        The first start is over once a whole view has proved to be alive, and not leftovers.
        """
        others = (address for address in view.addresses if address != self._me)
        if not self._first_start_is_over:
            self._first_start_is_over = is_agreed or all(self._is_alive(a, view) for a in others)
        return len(self._roster) < self.needed and not self._first_start_is_over

    def review(self, now: float, view: Seating | None) -> Review | None:
        """None while there is no view, and none is due."""
        self.review_at = math.inf
        start_at = self._start_time(view)
        named = {peer.view for peer in self._roster.peers.values() if peer.view and peer.hello}
        if now < start_at and not named and view is None:
            self.review_at = start_at
            return None
        if self._candidate is None:
            self._candidate = Seating(self._roster.members())
        candidate = self._candidate
        if view and candidate.digest == view.digest:
            return Review(Finding.SAME)
        if view and (self._goes_on(candidate, now) or self._only_finished_left(view, candidate)):
            return Review(Finding.ONLY_FINISHED_LEFT)
        if self._me not in candidate.seats:  # It is not relayed back yet, or our id is taken.
            return Review(Finding.DIFFERENT)
        # An agent that knows of no holds would reject us for making no move in its view.
        is_held = self._roster.hold and (
            candidate.all_have(GROUPS) or candidate.digest not in named
        )
        if is_held or self._roster.closed_by_others(self._me) - {candidate.digest}:
            return Review(Finding.DIFFERENT)
        # A peer that already speaks in this very view has done the waiting for us.
        if now < start_at and candidate.digest not in named:
            self.review_at = start_at
            return Review(Finding.DIFFERENT)
        return Review(Finding.DIFFERENT, candidate)

    def _is_alive(self, address: Address, view: Seating) -> bool:
        """With a key, replays must not count either. They cannot name a view with us in it."""
        if not (peer := self._roster.peers.get(address)):
            return False
        return peer.view == view.digest if self._settings.key else peer.heard_at is not None

    def _start_time(self, view: Seating | None) -> float:
        present = len(self._roster)
        if present < self.needed:
            return math.inf
        settled_at = self._changed_at + self._settings.settle(self._roster.weight)
        if self._roster.has_a_pull_just_ended and not self._roster.preparing:
            settled_at = self._changed_at  # It was the last one that anybody waited for.
        if view:
            return max(settled_at, self._regroup_until) if present < len(view) else settled_at
        if self._settings.expect:
            is_in_flux = self._roster.pulling or self._roster.is_kept_crowd
            return settled_at if is_in_flux else self._changed_at
        return math.inf if self._roster.preparing else self._changed_at + QUIET

    def _only_finished_left(self, view: Seating, candidate: Seating) -> bool:
        """Those who finish first leave while others still wait for the last words. That is fine."""
        if not self._has_finished(self._me):
            return False
        if not all(self._roster.is_still_in(view, each) for each in candidate.addresses):
            return False
        return all(map(self._has_finished, view.seats.keys() - candidate.seats.keys()))
