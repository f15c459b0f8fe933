"""Telling an agent that we will not work with it, and being told so."""

import math

from mergecast.protocol.errors import InputError, SwarmError, quoted
from mergecast.protocol.interface.actions import Failed
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import QUIET
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages.models import Hello, Reject, RejectReason
from mergecast.protocol.messages.topics import Address


class Rejections:
    def __init__(self, me: Address, roster: Roster, outbox: Outbox) -> None:
        self.mismatch_at = math.inf
        """When to stop waiting for enough agents with our manifest."""
        self._me, self._roster, self._outbox = me, roster, outbox
        self._mismatch = ""
        self._rejected_by: set[Address] = set()

    def on_other_manifest(self, sender: Address, hello: Hello, *, is_new: bool) -> None:
        ours, theirs = _named(self._roster.manifest), _named(hello.manifest)
        self.tell(sender, "other-manifest", f"it has {ours}, and this agent has {theirs}")
        if is_new:
            self._outbox.add(Notice(f"{sender.id} is left out: it has {theirs}, not {ours}"))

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
