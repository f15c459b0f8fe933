"""Peers coming and going, and rejections in both directions."""

import math
from typing import NamedTuple

from mergecast.protocol.errors import InputError, SwarmError, quoted
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello, Reject, RejectReason
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.actions import Failed, Outbox
from mergecast.protocol.session.events import Joined, Left, Notice
from mergecast.protocol.session.roster import Peer, Roster
from mergecast.protocol.session.settings import QUIET, Settings
from mergecast.protocol.session.view import View


class Departure(NamedTuple):
    has: int
    is_loss: bool
    """It was heard alive, and went before it had finished."""


class Relations:
    """Each method that may change the roster returns whether it did."""

    def __init__(self, settings: Settings, me: Address, roster: Roster, outbox: Outbox) -> None:
        self.mismatch_at = math.inf
        """When to stop hoping that enough agents with our manifest will come."""
        self._settings, self._me, self._roster, self._outbox = settings, me, roster, outbox
        self.departures: dict[str, Departure] = {}
        self._mismatch = ""
        self._rejected_by: set[Address] = set()

    def on_hello(self, peer: Peer, hello: Hello) -> bool:
        before = peer.hello
        changed = self._roster.announce(peer, hello)
        id_ = peer.address.id
        if self._roster.is_foreign(peer):
            ours, theirs = _named(self._roster.manifest), _named(hello.manifest)
            self.tell(peer.address, "other-manifest", f"it has {ours}, and this agent has {theirs}")
            if changed and not before:
                self._outbox.add(Notice(f"{id_} is left out: it has {theirs}, not {ours}"))
        elif hello.stage != "ready":
            if before and not before.hashed and hello.hashed and peer.address != self._me:
                self._outbox.add(Notice(f"{id_} is here, and still hashing"))
        elif not before or before.stage != "ready":
            self._outbox.add(Joined(id_, hello.size, len(self._roster), self._settings.expect))
        return changed

    def remove(self, address: Address, reason: str, view: View | None) -> bool:
        has_finished = bool(view and address in view.seats and view.has_finished(address))
        if not (peer := self._roster.peers.get(address)) or not self._drop(peer, has_finished):
            return False
        if not has_finished:
            self._outbox.add(Left(address.id, reason))
        return True

    def reject(self, address: Address, reason: RejectReason, detail: str) -> bool:
        self.tell(address, reason, detail)
        self._outbox.add(Left(address.id, f"is rejected: {detail}"))
        if not (peer := self._roster.peers.get(address)):
            return False
        peer.rejected = True
        return self._drop(peer, has_finished=False)

    def _drop(self, peer: Peer, has_finished: bool) -> bool:
        if peer.hello and not self._roster.is_foreign(peer):
            is_loss = peer.heard_at is not None and not has_finished
            self.departures[peer.address.id] = Departure(peer.hello.bitmap, is_loss)
            if len(self.departures) > MAX_MEMBERS:
                del self.departures[next(iter(self.departures))]
        return self._roster.remove(peer)

    def tell(self, address: Address, reason: RejectReason, detail: str) -> None:
        id_, incarnation = address
        self._outbox.send(Reject(id=id_, incarnation=incarnation, reason=reason, detail=detail))

    def on_reject(self, sender: Address, reject: Reject, now: float) -> None:
        """A rejection is never taken on trust: each member sees a wrong move for itself."""
        if Address(reject.id, reject.incarnation) != self._me:
            return
        if reject.reason == "duplicate-id":
            if sender.id == self._me.id:
                taken = f"the id {quoted(self._me.id)} is already in use in this swarm"
                self._outbox.add(Failed(InputError(taken)))
        elif reject.reason == "other-manifest":
            # Not at once, so that the others on both sides get to hear of it too.
            self.mismatch_at = min(self.mismatch_at, now + QUIET)
            self._mismatch = f"{sender.id} works on something else: {reject.detail}"
        elif sender in (members := self._roster.members()) and sender not in self._rejected_by:
            self._rejected_by = self._rejected_by & members.keys() | {sender}
            self._outbox.add(Notice(f"{sender.id} rejects this agent: {reject.detail}"))
            if 2 * len(self._rejected_by) >= len(members):
                self._outbox.add(Failed(SwarmError(f"rejected by the swarm: {reject.detail}")))

    def settle_mismatch(self, needed: int) -> None:
        """A stray agent must not stop a swarm that can start without it."""
        self.mismatch_at = math.inf
        if len(self._roster) + len(self._roster.preparing) < needed:
            self._outbox.add(Failed(InputError(self._mismatch)))


def _named(manifest: str | None) -> str:
    return f"manifest {manifest[:12]}" if manifest else "no manifest"
