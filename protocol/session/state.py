"""The parts of a session, which its receiving half and its acting half share."""

import math

from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.seal import KEYS_MAY_DIFFER, Seal
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session.actions import Outbox
from mergecast.protocol.session.headway import Headway
from mergecast.protocol.session.liveness import Liveness
from mergecast.protocol.session.membership import Membership
from mergecast.protocol.session.relations import Relations
from mergecast.protocol.session.roster import Roster
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.session.statement import Announcer
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.folder import Folder


class State:
    def __init__(
        self, settings: Settings, me: Address, subject: int | Manifest | str, now: float
    ) -> None:
        self.settings, self.me = settings, me
        self.topics = Topics(settings.swarm)
        self.seal = Seal(settings.key)
        self.outbox = outbox = Outbox(self.topics, me, self.seal)
        self.folder: Folder | None = None
        if isinstance(subject, int):
            hello = Hello.holding(subject, **settings.terms)
        else:
            self.folder = Folder(subject, settings, outbox)
            hello = self.folder.hello()
        self.announcer = Announcer(hello, outbox)
        self.roster = roster = Roster(hello.manifest)
        self.relations = Relations(settings, me, roster, outbox)
        self.membership = Membership(settings, me, roster)
        self.liveness = Liveness(settings, me, roster)
        self.headway = Headway(settings.timeout, now)
        self.view: View | None = None
        self.hope_until = -math.inf
        """A member that vanished may be back by then, with pieces that nobody else has."""
        self.online = False
        self.broker_retains = True
        self.largest_has_set = 0

    def roster_may_have_changed(self, changed: bool, now: float) -> None:
        if changed:
            self.membership.roster_changed(now)
            self.liveness.moved(now, gathering=not self.view)

    def remove(self, address: Address, reason: str, now: float) -> None:
        was_there = self.relations.remove(address, reason, self.view)
        self.roster_may_have_changed(was_there, now)
        if was_there and self.view and not self.view.has_finished(self.me):
            self.hope_until = now + self.settings.peer_timeout

    def waiting_for(self) -> str:
        if not self.online:
            return "waiting for the broker"
        if self.folder and self.folder.fetcher:
            return f"waiting for an agent that has the manifest {self.folder.digest[:12]}"
        members = self.roster.members()
        if self.view and not self.membership.changing:
            names = [address.id for address in (*self.view.awaited, *self.roster.preparing)]
            return f"waiting for {listed(names) or 'the disk'}"
        if any(address.id == self.me.id and address != self.me for address in members):
            return f"waiting for an earlier agent with the id {quoted(self.me.id)} to answer or go"
        here = listed([address.id for address in members]) or "nobody"
        count = f"{len(members)} of {self.settings.expect}" if self.settings.expect else "only"
        unreadable = self.seal.sign_of_another_key in self.outbox.counters.dropped
        hint = f"; {KEYS_MAY_DIFFER}" if unreadable else ""
        swarm = quoted(self.settings.swarm)
        return f"waiting for peers in swarm {swarm} ({count} here: {here}){hint}"
