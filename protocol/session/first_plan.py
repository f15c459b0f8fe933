"""Which view's plan a result reports."""

from collections.abc import Set

from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.view import View


class FirstPlan:
    """The first that was agreed, unless pulls did its work. It must claim nothing for those."""

    def __init__(self) -> None:
        self.view: View | None = None
        self._is_carried_out = self._is_given_up = False
        self._deserted: View | None = None
        """The latest view that a member left for pulls. It may still come to an agreement."""

    def on_agreed(self, view: View, *, has_direct_data: bool) -> None:
        if view is self.view:
            return
        # Those whose pulls end first agree on an empty plan, before the others ask for a real one.
        is_empty = self.view and has_direct_data and not self.view.negotiator.sum_rate
        if not self.view or is_empty or self._is_given_up:
            self.view, self._is_carried_out = view, False
            self._is_given_up = view is self._deserted

    def on_concluded(self) -> None:
        self._is_carried_out = True

    def on_exit(self) -> None:
        """This member has left its view, and the plan will not be what brings its data."""
        if not self._is_carried_out:
            self.view = None

    def note_pulling(self, members: Set[Address], current: View | None) -> None:
        if current and not members.isdisjoint(current.seating.seats.keys()):
            self._deserted = current
        if self.view and not self._is_carried_out:
            self._is_given_up |= not members.isdisjoint(self.view.seating.seats.keys())
