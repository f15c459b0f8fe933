"""The agent's loop: it routes what arrives, starts views, probes, and concludes."""

import queue
import time

from ..digests import view_digest
from ..frames import MANIFEST_PART, parse_frame
from ..negotiation import WrongMoveError
from . import StopError
from .direct import Direct
from .fetching import ManifestSource
from .folder import Folder
from .folder_v2 import FolderV2
from .link import Link
from .liveness import Liveness
from .presence import Presence
from .roster import Roster
from .view import View

QUIET = 2.0


class Agent:
    def __init__(self, options):
        self.options, self.roster = options, Roster()
        self.link = Link(options.broker, options.swarm, options.id, options.key, options.encrypt)
        self.liveness = Liveness(self.roster, options.peer_timeout)
        self.presence = Presence(self.link, self.roster, self.liveness)
        self.source = options.manifest and ManifestSource(self.link, options.manifest)
        self.folder, self.view, self.awaited, self.is_first_start = None, None, [], True
        has_direct = self.source and "direct" in options.features
        self.direct = Direct(options, self.presence, self.source.digest) if has_direct else None

    def run(self):
        """The exit code, and what to print."""
        self.link.connect()
        try:
            while True:
                self.receive_next()
                if self.presence.hello:
                    self.prepare()
                    self.advance()
                self.check_timers()
        except StopError as stop:
            return stop.args
        finally:
            self.link.leave()

    def first_hello(self):
        source, hello = self.source, {"cost": self.options.cost, "fair": False}  # [P1]
        if not source:
            return hello | {
                "has": self.options.has,
                "manifest": None,
                "stage": "ready",
                "features": [],
            }
        if self.direct:
            hello["direct"] = self.direct.offer  # [X1]
        stage = "hashing" if source.manifest else "fetching"
        return hello | {
            "has": frozenset(),
            "manifest": source.digest,
            "stage": stage,
            "features": self.options.features,
        }

    def prepare(self):
        if self.source and not self.source.manifest:
            self.source.fetch(self.roster.hellos, 2 * self.liveness.retry())
        elif self.source and not self.folder:
            kind = FolderV2 if self.source.manifest["version"] == 2 else Folder
            self.folder = kind(self.options.dir, self.source.manifest)
            self.presence.announce(has=self.folder.has(), stage="ready")  # [D1]
        if self.folder and self.direct:
            self.direct.advance(self.folder, (self.options.expect or 2) * self.is_first_start)

    def view_name(self):
        return self.view and self.view.digest

    def receive_next(self):
        try:
            event = self.link.events.get(timeout=0.02)
        except queue.Empty:
            return
        if event is None or not self.presence.hello:  # Retained messages may precede the SUBACK.
            self.presence.announce(**self.presence.hello or self.first_hello())  # [V1]
        if event:
            self.route(*event)

    def route(self, topic, data, retained):
        peer, payload = self.link.sender(topic), self.link.unseal(topic, data)
        if peer and not data:
            self.presence.on_withdrawal(peer)
        elif peer and payload:
            if message := self.presence.receive(peer, payload, retained, self.view_name()):
                self.answer(peer, message)
        elif payload and topic in self.link.frame_topics and (frame := parse_frame(payload)):
            self.on_frame(frame)

    def answer(self, peer, message):
        if message["type"] == "probe" and self.options.id in message["ask"]:  # [L1]
            self.presence.announce()
            if self.view and message["view"] == self.view.digest:
                self.view.repeat()
        elif message["type"] == "fetch" and message["id"] == self.options.id and self.source:
            if self.is_too_old(peer):  # [F7]
                self.presence.reject(peer, "stalling", "the manifest has version 2")
            else:
                self.source.serve(peer, message["offset"], message["length"])

    def is_too_old(self, peer):
        manifest, hello = self.source.manifest, self.roster.hellos.get(peer)
        return (
            manifest
            and hello
            and manifest["version"] == 2
            and "manifest-2" not in hello["features"]
        )

    def on_frame(self, frame):
        if frame.kind == MANIFEST_PART:
            if self.source:
                self.source.take(frame)
        elif frame.digest == self.view_name() and frame.seat in self.view.others:  # [D13]
            self.view.frames.append(frame)
            if (peer := self.view.peers[frame.seat]) in self.roster.members:
                self.liveness.hear(peer)

    def may_start(self, digest):  # [V2]
        members, expect = self.roster.members, self.options.expect
        if self.link.me not in members:
            return False
        if any(self.roster.named.get(peer) == digest for peer in members):
            return True
        if self.is_first_start and len(members) < (expect or 2):
            return False
        wait = QUIET if self.is_first_start and not expect else self.liveness.retry() / 2
        return time.monotonic() - self.roster.changed_at >= wait

    def change_view(self):  # [V4]
        digest = view_digest(self.roster.members.values(), self.presence.hello["manifest"])
        if not self.may_start(digest):
            if time.monotonic() - self.roster.changed_at > self.liveness.retry():
                self.view, self.awaited = None, []  # Too few are left, so gather again [L7].
        elif self.folder and self.folder.has() != self.presence.hello["has"]:
            self.presence.announce(has=self.folder.has())  # [D9]
        else:
            self.view = View(self.link, self.roster, digest, self.folder)

    def advance(self):
        if self.view and self.presence.live >= self.view.members.keys():
            self.is_first_start = False
        if self.view and self.is_over() and not self.view.is_someone_late():
            raise StopError(*self.view.result())
        if not (self.view and self.view.holds()):
            self.change_view()
        if not ((view := self.view) and view.holds()):
            return
        try:
            self.awaited = [view.peers[seat] for seat in next(view.script, []) if seat != view.seat]
        except WrongMoveError as wrong:
            self.presence.reject(view.peers[wrong.args[0]], "wrong-move", wrong.args[1])  # [A1]
            self.awaited = []
        view.move_data(self.liveness.retry())
        self.liveness.note_position((view.position(), self.awaited))

    def is_over(self):  # [A5, A6]
        gives_up_on_commit = self.roster.members != self.view.members or self.liveness.probes >= 3
        return self.view.is_committed() or (self.view.all_finished and gives_up_on_commit)

    def check_timers(self):
        headway_at = max(self.liveness.moved_at, self.roster.grew_at)
        if time.monotonic() - headway_at > self.options.timeout:  # [C2]
            if self.view and self.is_over():
                raise StopError(*self.view.result())
            raise StopError(1, {"error": "timed out"})
        if self.link.client.is_connected() and self.liveness.start_probe(not self.view):
            self.probe()

    def probe(self):
        liveness, exchange = self.liveness, self.view and self.view.exchange
        if silent := liveness.silent():
            for peer in silent:
                self.presence.evict(peer)
        elif self.awaited and not exchange and liveness.probes >= 3 * liveness.patience():  # [L4]
            for peer in set(self.awaited) - self.roster.rejected:
                self.presence.reject(peer, "stalling", "answers, but does not move")
        elif (asked := self.awaited + liveness.suspects(self.view_name())) or self.view:
            liveness.probes += 1
            self.link.send("probe", view=self.view_name(), ask=sorted(dict(asked)))
            if exchange:
                exchange.on_stall()
