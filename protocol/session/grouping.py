"""The feature `groups` within a session: who need not wait for whom.

A *keeper* holds everything and stays. Beside one, a member that is whole *steps aside*: it takes no
seat in any view, and leaves without waiting for the others. A view that has a keeper or a crowd
goes on when it loses a member that sends nothing, and a keeper *closes* it to newcomers that can
pull instead.
"""

import math

from mergecast.protocol.interface.actions import Subscribe
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings, slowdown
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Hello, Probe
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.pulling.choice import CLOSED_FOR
from mergecast.protocol.session.troubles import Troubles
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.disk_watch import HUNG, DiskWatch
from mergecast.protocol.transfer.folder import Folder

_SHORTEST_LINGER, _LINGER_SHARE = 0.3, 0.2


class Grouping:
    def __init__(
        self,
        settings: Settings,
        me: Address,
        folder: Folder,
        membership: Membership,
        outbox: Outbox,
        now: float,
    ) -> None:
        self.disk = DiskWatch()
        self.awaits_guests = False
        """It has concluded, and members are still at work outside the views, or about to leave."""
        self._troubles = Troubles(me, membership.roster, outbox)
        self._settings, self._me, self._folder, self._outbox = settings, me, folder, outbox
        self._roster, self._announcer = membership.roster, membership.announcer
        self._liveness, self._starter = membership.liveness, membership.starter
        self._topics = Topics(settings.swarm)
        self._began_at, self._lingers_until = now, math.inf
        self._closed: View | None = None
        """The last view that this keeper has closed. None is closed twice."""
        self._closed_at = -math.inf
        self._has_asked = self._has_word = self._must_look_again = False
        self._filter: str | None = None

    @property
    def deadline(self) -> float:
        is_known_hung = self._folder.role.disk == HUNG
        hangs_at = math.inf if is_known_hung else self.disk.hangs_at(self._slowdown)
        return min(self._lingers_until, hangs_at, self._opens_at, self._troubles.deadline)

    @property
    def is_aside(self) -> bool:
        return self._folder.role.aside

    @property
    def is_seated_keeper(self) -> bool:
        return self._me in self._roster.seated_keepers

    @property
    def is_kept(self) -> bool:
        """Whether another member sees to those that are not whole yet."""
        return bool(self._roster.keepers.keys() - {self._me}) and not self.is_seated_keeper

    def see_off_guests(self) -> bool:
        """For a keeper that has concluded. Return whether the last of them has just gone."""
        roles = (hello.role for hello in self._roster.announcements().values())
        is_anyone_leaving = any(each.aside and not each.keeps for each in roles)
        had_guests = self.awaits_guests
        self.awaits_guests = bool(self._roster.preparing) or is_anyone_leaving
        return had_guests and not self.awaits_guests

    def is_needed(self, view: View | None) -> bool:
        """Whether a member that the view does not serve has no keeper to turn to."""
        return not self.is_kept and bool(self._roster.preparing or self._has_dropped_one(view))

    def must_exit(self, view: View, *, is_agreed: bool) -> bool:
        """The senders will drop one that has turned to pulls, so it need not wait to hear that."""
        if not view.exchange:
            return False
        has_deserted = self._folder.is_pulling and view.seating.is_group and is_agreed
        return has_deserted or view.seating.seats[self._me] in view.exchange.dropped

    @property
    def in_doubt(self) -> list[Address]:
        """Those whose lost announcement could hold the start for ever, however much they speak."""
        roster = self._roster
        if self._folder.role.awaits:
            return sorted(roster.preparing - {self._me})
        holding = (
            address for address, hello in roster.announcements().items() if hello.role.awaits
        )
        return [address for address in holding if roster.peers[address].view]

    def relied_on(self, view: View | None) -> set[Address] | None:
        """In a crowd, the only members whose silence matters. None if anybody's may."""
        keepers = set(self._roster.seated_keepers)
        if self._me in keepers:
            return None
        if view and view.exchange and view.exchange.hears_only_senders:
            return keepers | {view.seating.addresses[seat] for seat in view.exchange.senders}
        is_waiting = self._announcer.hello.stage == "ready" and not self.is_aside
        if self._roster.is_kept_crowd and (self._roster.hold or not is_waiting):
            return keepers
        return None

    def advance(self, view: View | None, now: float) -> None:
        role = self._folder.role
        if role.awaits and len(self._roster) + 1 >= role.awaits and self._folder.is_ready:
            self._set_role(awaits=0)
            self._announcer.update(self._folder.hello(), now)
        self._note_disk(now)
        self._consider_stepping_aside(view, now)
        if self.is_seated_keeper:
            self._troubles.look(self._folder.layout, now)
        else:
            self._troubles.deadline = math.inf

    def follow(self, view: View | None, *, is_agreed: bool, now: float) -> None:
        self._close_or_open(view if is_agreed else None, now)
        self._subscribe(view)

    def note_exit(self) -> None:
        self._set_role(exits=self._folder.role.exits + 1)

    def may_leave(self, *, is_serving: bool, now: float) -> bool:
        """For a member that has stepped aside. It must not count on a keeper that has died."""
        if now >= self._lingers_until:
            self._lingers_until = math.inf
        if self._settings.stay or not self._is_anyone_lacking():
            return True
        keepers = self._roster.seated_keepers
        if self._roster.last_heard(keepers) < now - self._liveness.retry and not self._has_word:
            if not self._has_asked:
                probe = Probe(view=None, ask=tuple(sorted(each.id for each in keepers)))
                self._outbox.send(probe, as_report=self._roster.is_crowd)
            self._has_asked = True
            return False
        self._has_word = True
        return not (is_serving and self._lingers_until < math.inf)

    def goes_on(self, view: View, roster: Seating, now: float) -> bool:
        """Whether an agreed view outlasts this roster. If so, it drops those that it has lost."""
        seating, exchange = view.seating, view.exchange
        if not (seating.is_group and exchange and exchange.senders):
            return False
        staying = {
            seating.seats[address]
            for address, hello in roster.members.items()
            if self._is_still_in(seating, address, hello)
        }
        if not staying >= {seating.seats[self._me], *exchange.senders}:
            return False
        newcomers = [h for a, h in roster.members.items() if seating.seats.get(a) not in staying]
        if newcomers and not self._is_closed_to(newcomers, seating.digest, now):
            return False
        if self._sends_in(view):
            exchange.drop(set(range(len(seating))) - staying)
        return True

    def _has_dropped_one(self, view: View | None) -> bool:
        """Whether a member that the view went on without is here, and has yet to hear of that."""
        if not (view and view.exchange and view.exchange.dropped):
            return False
        addresses, members = view.seating.addresses, self._roster.members()
        return any(addresses[seat] in members for seat in view.exchange.dropped)

    def _sends_in(self, view: View) -> bool:
        return bool(view.exchange and view.seating.seats[self._me] in view.exchange.senders)

    def _is_still_in(self, seating: Seating, address: Address, hello: Hello) -> bool:
        known = seating.members.get(address)
        has_moved_on = self._roster.peers[address].view not in (None, seating.digest)
        return bool(known and known.stance == hello.stance and not has_moved_on)

    def _is_closed_to(self, newcomers: list[Hello], view: str, now: float) -> bool:
        if self._folder.role.broadcast != view:
            return view in self._roster.closed_by_others(self._me)
        is_far_on = self._closed and self._closed.exchange and self._closed.exchange.is_half_done
        is_young = now < self._closed_at + CLOSED_FOR
        if (is_young or is_far_on) and all(each.can_pull for each in newcomers):
            return True
        self._set_broadcast(None)
        return False

    @property
    def _opens_at(self) -> float:
        return self._closed_at + CLOSED_FOR if self._must_look_again else math.inf

    def _close_or_open(self, view: View | None, now: float) -> None:
        exchange = view and view.exchange
        if not (view and exchange and exchange.is_under_way and view.seating.has_keeper):
            self._set_broadcast(None)
        elif view is not self._closed and self.is_seated_keeper and self._folder.offer:
            self._closed, self._closed_at, self._must_look_again = view, now, True
            self._set_broadcast(view.seating.digest)
        if now >= self._opens_at:
            self._must_look_again = False
            self._starter.review_again(now)

    def _set_broadcast(self, view: str | None) -> None:
        if self._folder.role.broadcast != view:
            self._set_role(broadcast=view)
            self._amend(to_all=True, broadcast=view)
            self._starter.review_again(-math.inf)

    def _consider_stepping_aside(self, view: View | None, now: float) -> None:
        folder, roster = self._folder, self._roster
        if not (folder.is_ready and folder.is_complete):
            is_free = False
        elif self.is_aside:
            is_free = bool(roster.keepers) or not self._is_anyone_lacking()
        else:
            has_other_keeper = bool(roster.keepers.keys() - {self._me})
            has_duty = (
                view and self._sends_in(view) and view.exchange and view.exchange.is_under_way
            )
            is_free = has_other_keeper and not (self._settings.is_source or roster.hold or has_duty)
        was_leaving = folder.is_leaving
        folder.is_leaving = is_free and not (self.is_aside or folder.is_finished)
        if self.is_aside != (is_aside := is_free and not folder.is_leaving):
            self._set_role(aside=is_aside)
            self._has_asked = self._has_word = False
            linger = _SHORTEST_LINGER + _LINGER_SHARE * (now - self._began_at)
            self._lingers_until = now + linger if is_aside and not self._settings.stay else math.inf
            self._announcer.update(folder.hello(), now)
        elif was_leaving and not folder.is_leaving:
            self._announcer.update(folder.hello(), now)

    def _is_anyone_lacking(self) -> bool:
        pieces = self._folder.layout.pieces
        others = self._roster.announcements()
        others.pop(self._me, None)
        return any(hello.stage != "ready" or pieces & ~hello.bitmap for hello in others.values())

    def _note_disk(self, now: float) -> None:
        before, state = self._folder.role.disk, self.disk.state(now, self._slowdown)
        if state != before:
            self._set_role(disk=state)
            if HUNG in (state, before) and self._roster.keepers:
                self._amend(to_all=False, disk=state)

    def _subscribe(self, view: View | None) -> None:
        """Others hear only their own reports, which show them that the broker relays those."""
        in_crowd = view and view.seating.is_crowd
        if not (self._filter or in_crowd or self._roster.is_crowd or self._settings.is_source):
            return
        topics = self._topics
        sends = view and self._sends_in(view)
        hears_all = self._settings.is_source or self.is_seated_keeper or (in_crowd and sends)
        wanted = topics.all_reports if hears_all else topics.reports_of(self._me)
        if wanted != self._filter:
            self._filter = wanted
            self._outbox.add(Subscribe(wanted))

    def _set_role(self, **fields: object) -> None:
        self._folder.role = self._folder.role.model_copy(update=fields)

    def _amend(self, *, to_all: bool, **fields: object) -> None:
        role = self._announcer.hello.role.model_copy(update=fields)
        self._announcer.amend(to_all=to_all, group=role)

    @property
    def _slowdown(self) -> float:
        return slowdown(self._roster.headcount)
