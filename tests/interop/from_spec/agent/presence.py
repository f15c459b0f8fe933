"""Announcing this agent, and hearing, dropping and rejecting the others."""

import base64

from ..digests import to_bitmap
from . import StopError
from .messages import Reader


class Presence:
    def __init__(self, link, roster, liveness):
        self.link, self.roster, self.liveness, self.me = link, roster, liveness, link.me
        self.reader, self.hello = Reader(), {}
        self.live, self.rejected_by = {self.me}, set()

    def announce(self, **changes):
        self.hello = hello = self.hello | changes
        self.roster.add(self.me, hello)
        has = base64.b64encode(to_bitmap(hello["has"])).decode()
        self.link.send("hello", **hello | {"has": has, "size": len(hello["has"])})

    def receive(self, peer, payload, retained, view):
        """Returns the message, if it is a peer's and is not dropped."""
        message = None if peer in self.roster.rejected else self.reader.parse(payload)
        if not message or self.reader.is_repeat(peer, message):
            return None
        if peer == self.me:
            if message["type"] == "probe":
                self.liveness.note_relayed_probe(message["ask"])
            return None
        if peer[0] == self.me[0] and peer > self.me:
            self.send_reject(peer, "duplicate-id")  # [V8]
            return None
        self.liveness.hear(peer)
        if message.get("view"):
            self.roster.note(peer, message, view)
        if not retained and (not self.link.key or (view and message.get("view") == view)):  # [L7]
            self.live.add(peer)
        match message["type"]:
            case "hello":
                self.on_hello(peer, message)
            case "reject" if (message["id"], message["incarnation"]) == self.me:  # [A2]
                self.on_reject(peer, message["reason"])
            case "bye":
                self.forget(peer)  # [K4]
        return message

    def on_hello(self, peer, hello):  # [V10]
        if hello["manifest"] == self.hello["manifest"]:
            self.roster.add(peer, hello)
        else:
            self.send_reject(peer, "other-manifest")
            self.forget(peer)

    def on_reject(self, peer, reason):
        if reason == "duplicate-id" and peer[0] == self.me[0]:  # [V9]
            raise StopError(2, {"error": "the id is in use"})
        if reason in ("wrong-move", "stalling"):
            self.rejected_by.add(peer)
            if 2 * len(self.rejected_by & self.roster.members.keys()) >= len(self.roster.members):
                raise StopError(1, {"error": "half of the roster has rejected this agent"})

    def on_withdrawal(self, peer):
        if peer == self.me:
            self.announce()  # [L5]
        elif not self.link.key:  # [K3]
            self.forget(peer)

    def forget(self, peer):
        self.reader.note_withdrawal(peer)
        self.liveness.forget(peer)
        self.roster.remove(peer)

    def evict(self, peer):  # [L3]
        self.link.withdraw(peer)
        self.forget(peer)

    def send_reject(self, peer, reason, detail=""):
        self.link.send("reject", id=peer[0], incarnation=peer[1], reason=reason, detail=detail)

    def reject(self, peer, reason, detail):
        self.send_reject(peer, reason, detail)
        self.roster.rejected.add(peer)
        self.forget(peer)
