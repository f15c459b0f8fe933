"""When an agreed view outlasts a change of the roster.

One that has a keeper or a crowd goes on when it loses a member that sends nothing. A keeper also
*closes* it to newcomers that can pull instead.
"""

import math

from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import CLOSED_FOR
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.folder import Folder


class Closing:
    def __init__(self, me: Address, folder: Folder, membership: Membership) -> None:
        self._me, self._folder, self._roster = me, folder, membership.roster
        self._announcer, self._starter = membership.announcer, membership.starter
        self._closed: View | None = None
        """The last view that this keeper has closed. None is closed twice."""
        self._closed_at, self._must_look_again = -math.inf, False

    @property
    def deadline(self) -> float:
        return self._closed_at + CLOSED_FOR if self._must_look_again else math.inf

    def follow(self, view: View | None, now: float) -> None:
        """The `view` is None unless it is agreed."""
        exchange = view and view.exchange
        if not (view and exchange and exchange.is_under_way and view.seating.has_keeper):
            self._set_broadcast(None)
        elif (
            view is not self._closed
            and self._me in self._roster.seated_keepers
            and self._folder.offer
        ):
            self._closed, self._closed_at, self._must_look_again = view, now, True
            self._set_broadcast(view.seating.digest)
        if now >= self.deadline:
            self._must_look_again = False
            self._starter.review_again(now)

    def goes_on(self, view: View, roster: Seating, now: float) -> bool:
        """Whether an agreed view outlasts this roster. If so, it drops those that it has lost."""
        seating, exchange = view.seating, view.exchange
        if not (seating.is_group and exchange and exchange.senders):
            return False
        staying = {
            seating.seats[address]
            for address in roster.addresses
            if self._roster.is_still_in(seating, address)
        }
        if not staying >= {seating.seats[self._me], *exchange.senders}:
            return False
        newcomers = [h for a, h in roster.members.items() if seating.seats.get(a) not in staying]
        if newcomers and not self._is_closed_to(newcomers, seating.digest, now):
            return False
        if view.sends:
            exchange.drop(set(range(len(seating))) - staying)
        return True

    def _is_closed_to(self, newcomers: list[Hello], view: str, now: float) -> bool:
        if self._folder.role.broadcast != view:
            return view in self._roster.closed_by_others(self._me)
        is_far_on = self._closed and self._closed.exchange and self._closed.exchange.is_half_done
        is_young = now < self._closed_at + CLOSED_FOR
        if (is_young or is_far_on) and all(each.can_pull for each in newcomers):
            return True
        self._set_broadcast(None)
        return False

    def _set_broadcast(self, view: str | None) -> None:
        if self._folder.role.broadcast != view:
            self._folder.set_role(broadcast=view)
            self._announcer.amend_role(to_all=True, broadcast=view)
            self._starter.review_again(-math.inf)
