"""The feature `groups` within a session: who need not wait for whom.

A *keeper* holds everything and stays. Beside one, a member that is whole *steps aside*: it takes no
seat in any view, and leaves without waiting for the others.
"""

import math

from mergecast.protocol.interface.actions import Subscribe
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings, slowdown
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Probe
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session import waiting
from mergecast.protocol.session.changes import Changes
from mergecast.protocol.session.closing import Closing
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
        self.disk, self.closing = DiskWatch(), Closing(me, folder, membership)
        self.changes = Changes(folder, membership, outbox, is_original=settings.is_original)
        self.awaits_guests = False
        """It has concluded, and members are still at work outside the views, or about to leave."""
        self._troubles = Troubles(me, membership, outbox)
        self._settings, self._me, self._folder, self._outbox = settings, me, folder, outbox
        self._roster, self._announcer = membership.roster, membership.announcer
        self._liveness = membership.liveness
        self._topics = Topics(settings.swarm)
        self._began_at, self._lingers_until = now, math.inf
        self._has_asked = self._has_word = self._knows_of_hold = False
        self._filter: str | None = None

    @property
    def deadline(self) -> float:
        is_known_hung = self._folder.role.disk == HUNG
        hangs_at = math.inf if is_known_hung else self.disk.hangs_at(self._slowdown)
        return min(self._lingers_until, hangs_at, self.closing.deadline, self._troubles.deadline)

    @property
    def is_aside(self) -> bool:
        return self._folder.role.aside

    @property
    def is_seated_keeper(self) -> bool:
        return self._me in self._roster.seated_keepers

    @property
    def has_no_seat(self) -> bool:
        return self.is_aside and not self.is_seated_keeper

    @property
    def is_kept(self) -> bool:
        """Whether another member sees to those that are not whole yet."""
        return bool(self._roster.keepers.keys() - {self._me}) and not self.is_seated_keeper

    @property
    def must_probe(self) -> bool:
        """For one that has concluded. The seated keeper sees to the guests, unless it has died."""
        if not self.is_kept:
            return self.awaits_guests
        keepers = (self._roster.peers[each] for each in self._roster.seated_keepers)
        return any(peer.unanswered or peer.is_withdrawn for peer in keepers)

    def see_off_guests(self) -> bool:
        """For a keeper that has concluded. Return whether the last of them has just gone."""
        had_guests = self.awaits_guests
        self.awaits_guests = bool(self._roster.preparing) or self._is_anyone_leaving()
        return had_guests and not self.awaits_guests

    def is_needed(self, view: View | None) -> bool:
        """Whether a member that the view does not serve has no keeper to turn to."""
        return not self.is_kept and bool(self._roster.preparing or self._has_dropped_one(view))

    def must_exit(self, view: View, *, is_agreed: bool) -> bool:
        """The senders will drop one that has turned to pulls, so it need not wait to hear that."""
        is_behind = not is_agreed and view.seating.digest in self._roster.closed_by_others(self._me)
        if is_behind and not self._roster.announcements().keys() >= set(view.awaited):
            return True  # It has missed a move or an acceptance, which nobody is left to repeat.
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

    def dispensable(self, view: View) -> list[Address]:
        """Those who hold up the negotiation, and could pull from a keeper if it went on alone."""
        if not any(each.offer for each in self._roster.keepers.values()):
            return []
        hellos = view.seating.members
        return [a for a in view.awaited if hellos[a].can_pull and not hellos[a].role.keeps]

    def relied_on(self, view: View | None) -> set[Address] | None:
        """In a crowd, the only members whose silence matters. None if anybody's may."""
        keepers = set(self._roster.seated_keepers)
        if self._me in keepers:
            return None
        if view and view.exchange and view.exchange.hears_only_senders:
            senders = {view.seating.addresses[seat] for seat in view.exchange.senders}
            # A sender that has moved on knows of a change, whose announcement we have missed.
            is_current = all(self._roster.is_still_in(view.seating, each) for each in senders)
            return keepers | senders if is_current else None
        is_waiting = self._announcer.hello.stage == "ready" and not self.is_aside
        if self._roster.is_kept_crowd and (self._roster.hold or not is_waiting):
            return keepers
        return None

    def advance(self, view: View | None, now: float) -> None:
        role = self._folder.role
        if role.awaits and self._folder.is_ready and self._are_all_here(role.awaits):
            self._folder.set_role(awaits=0)
            self._announcer.update(self._folder.hello(), now)
        if self._roster.hold and self._folder.is_ready and not (role.awaits or self._knows_of_hold):
            self._knows_of_hold = True
            self._outbox.add(Notice(waiting.for_the_start(self._roster.hold)))
        self._note_disk(now)
        self.changes.advance()
        self._consider_stepping_aside(view, now)
        if self.is_seated_keeper:
            self._troubles.look(self._folder.layout, now)
        else:
            self._troubles.deadline = math.inf

    def follow(self, view: View | None, *, is_agreed: bool, now: float) -> None:
        self.closing.follow(view if is_agreed else None, now)
        self._subscribe(view)

    def note_exit(self) -> None:
        self._folder.set_role(exits=self._folder.role.exits + 1)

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

    def _are_all_here(self, members: int) -> bool:
        """This one is not `ready` yet. One that seems to have died does not count."""
        roster = self._roster
        if len(roster) + 1 < members:
            return False
        peers = (roster.peers[each] for each in roster.announcements().keys() - roster.preparing)
        alive = {p.address.id for p in peers if not p.is_withdrawn and p.unanswered <= 1}
        return len(alive) + 1 >= members

    def _has_dropped_one(self, view: View | None) -> bool:
        """Whether a member that the view went on without is here, and has yet to hear of that."""
        if not (view and view.exchange and view.exchange.dropped):
            return False
        addresses, members = view.seating.addresses, self._roster.members()
        return any(addresses[seat] in members for seat in view.exchange.dropped)

    def _consider_stepping_aside(self, view: View | None, now: float) -> None:
        folder, roster = self._folder, self._roster
        if not (folder.is_ready and folder.is_complete):
            is_free = False
        elif self.is_aside:
            is_free = bool(roster.keepers) or not (self._settings.stay or self._is_anyone_lacking())
        else:
            has_other_keeper = bool(roster.keepers.keys() - {self._me})
            has_duty = view and view.sends and view.exchange and view.exchange.is_under_way
            is_free = has_other_keeper and not (self._settings.is_source or roster.hold or has_duty)
        was_leaving = folder.is_leaving
        folder.is_leaving = is_free and not (self.is_aside or folder.is_finished)
        if self.is_aside != (is_aside := is_free and not folder.is_leaving):
            self._folder.set_role(aside=is_aside)
            self._has_asked = self._has_word = False
            linger = _SHORTEST_LINGER + _LINGER_SHARE * (now - self._began_at)
            self._lingers_until = now + linger if is_aside and not self._settings.stay else math.inf
            self._announcer.update(folder.hello(), now)
        elif was_leaving and not folder.is_leaving:
            self._announcer.update(folder.hello(), now)

    def _is_anyone_leaving(self) -> bool:
        roles = (hello.role for hello in self._roster.announcements().values())
        return any(each.aside and not (each.keeps or each.stays) for each in roles)

    def _is_anyone_lacking(self) -> bool:
        lacking = self._folder.layout.lacking
        others = self._roster.announcements()
        others.pop(self._me, None)
        return any(h.stage != "ready" or lacking(h.bitmap, h.skipped) for h in others.values())

    def _note_disk(self, now: float) -> None:
        before, state = self._folder.role.disk, self.disk.state(now, self._slowdown)
        if state != before:
            self._folder.set_role(disk=state)
            if HUNG in (state, before) and self._roster.keepers:
                self._announcer.amend_role(to_all=False, disk=state)

    def _subscribe(self, view: View | None) -> None:
        """Others hear only their own reports, which show them that the broker relays those."""
        in_crowd = view and view.seating.is_crowd
        # A crowd's first reports would miss a late subscription, and our own broker refuses none.
        is_early = self._settings.is_source and self._settings.hosts
        if not (self._filter or in_crowd or self._roster.is_crowd or is_early):
            return
        topics = self._topics
        sends = view and view.sends
        hears_all = self._settings.is_source or self.is_seated_keeper or (in_crowd and sends)
        wanted = topics.all_reports if hears_all else topics.reports_of(self._me)
        if wanted != self._filter:
            self._filter = wanted
            self._outbox.add(Subscribe(wanted))

    @property
    def _slowdown(self) -> float:
        return slowdown(self._roster.headcount)
