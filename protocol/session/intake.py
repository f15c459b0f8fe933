"""Handing whatever arrives to the part that it concerns."""

from collections.abc import Iterable

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.outbox import Counters
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.membership.roster import Peer
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.models import (
    Bye,
    Fetch,
    Hello,
    Probe,
    Progress,
    Reject,
    ViewMessage,
)
from mergecast.protocol.messages.protection import Protection
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.pulling.trains import train_mark
from mergecast.protocol.session.lifecycle import Lifecycle
from mergecast.protocol.session.timeout import Timeout
from mergecast.protocol.session.view import View
from mergecast.protocol.session.visitors import Visitors
from mergecast.protocol.transfer.folder import Folder


class Intake:
    def __init__(
        self,
        settings: Settings,
        protection: Protection,
        me: Address,
        life: Lifecycle,
        membership: Membership,
        folder: Folder | None,
        timeout: Timeout,
        visitors: Visitors | None,
        counters: Counters,
    ) -> None:
        self._topics = Topics(settings.swarm)
        self._seal, self._datagrams = protection
        self._frame_topics = [self._topics.data, self._topics.to(me)] if folder else []
        self.subscriptions = [self._topics.all_agents, *self._frame_topics]
        self._me, self._life, self._folder, self._timeout = me, life, folder, timeout
        self._membership, self._roster = membership, membership.roster
        self._dropped, self._visitors = counters.dropped, visitors
        self._train_mark = folder and train_mark(folder.digest)

    def receive(
        self, topic: str, payload: bytes, retained: bool, view: View | None, now: float
    ) -> Probe | None:
        """Return this agent's own probe, if that is what the broker has relayed."""
        self._membership.liveness.heard_broker()
        try:
            if topic in self._frame_topics:
                self._on_frame(topic, frames.decode(self._seal.open(topic, payload)), view, now)
            elif payload:
                return self._on_message(topic, payload, retained, view, now)
            elif not self._topics.is_report(topic):
                self._membership.on_withdrawal(self._topics.sender(topic), now)
        except MessageError as error:
            self._dropped[error.kind] += 1
        return None

    def receive_datagrams(
        self, payloads: Iterable[bytes], times: Iterable[float], view: View | None, now: float
    ) -> bool:
        """Return whether some belong to a train."""
        has_train = False
        for arrivals in self._datagrams.sort(payloads, times, self._dropped):
            if arrivals.view == self._train_mark:
                has_train = True
                continue
            try:
                if not (view and view.exchange):
                    raise MessageError("other-view")
                view.exchange.on_datagrams(arrivals)
                if any(datagram.symbol for datagram in arrivals.datagrams):
                    self._roster.note_life(view.seating.addresses[arrivals.seat], now)
            except MessageError as error:
                self._dropped[error.kind] += len(arrivals.datagrams)
        return has_train

    def review_again(self, now: float) -> None:
        """A peer has named another view, or a job has ended, which may settle a doubt."""
        if not self._life.is_current:
            self._membership.starter.review_again(now)

    def _on_message(
        self, topic: str, payload: bytes, retained: bool, view: View | None, now: float
    ) -> Probe | None:
        sender, body = self._topics.sender(topic), self._seal.open(topic, payload)
        message, membership = codec.decode(body), self._membership
        if isinstance(message, Probe) and message.trains:  # A visitor is nobody to wait for.
            if self._visitors and (host := message.trains_from(self._me.id)):
                self._visitors.on_request(sender, host, now)
            return None
        is_report = self._topics.is_report(topic)
        peer = membership.admit(sender, message, retained, now, is_report=is_report)
        match message:
            case Hello():
                self._on_hello(peer, message, now)
            case Progress() if sender == self._me and view and view.exchange:
                view.exchange.on_own_progress()
            case _ if sender == self._me:  # Anything else was applied when it was sent.
                return message if isinstance(message, Probe) else None
            case Probe():
                membership.on_probe(peer, message)
                self.review_again(now)
            case Bye():
                membership.remove(sender, "left", now)
            case Reject():
                membership.rejections.on_reject(sender, message, now)
            case Fetch():
                self._on_fetch(peer, message, now)
            case _:
                self._on_view_message(peer, message, len(body), view, now)
        return None

    def _on_hello(self, peer: Peer, hello: Hello, now: float) -> None:
        self._membership.on_hello(peer, hello, now)
        if not self._roster.is_foreign(peer):
            self._timeout.restart_if_record("members", len(self._roster), now)
            self._timeout.allow_for(self._roster.probed)
            self._timeout.restart_if_record(f"hashed by {peer.address.id}", hello.hashed, now)
            if hello.offer and hello.is_pulling:  # In a large folder, `hashed` reaches its limit.
                held = MAX_PACKETS - hello.offer.lacks
                self._timeout.restart_if_record(f"pulled by {peer.address.id}", held, now)
            if self._folder and hello.stage != "fetching":
                self._folder.on_new_holder()

    def _on_fetch(self, peer: Peer, fetch: Fetch, now: float) -> None:
        if not self._folder or self._roster.is_foreign(peer):
            return
        if peer.hello and not self._folder.can_be_read_by(peer.hello):
            # It would fetch for ever, and keep us waiting. This is the reason that it shows.
            detail = "the manifest has format version 2, which needs a newer release of Mergecast"
            self._membership.reject(peer.address, "stalling", detail, now)
        else:
            self._timeout.restart_if_record(f"fetched by {peer.address.id}", fetch.offset, now)
            if fetch.id == self._me.id:
                self._folder.on_fetch(peer.address, fetch, len(self._roster.preparing))

    def _on_view_message(
        self, peer: Peer, message: ViewMessage, size: int, view: View | None, now: float
    ) -> None:
        self._roster.note_view(peer, message.view)
        if not view or message.view != view.seating.digest:
            self._membership.on_other_view(peer, message, size)
            self.review_again(now)
        elif (seat := view.seating.seats.get(peer.address)) is None:
            raise MessageError("not-a-member")
        else:
            self._roster.take_early(peer)  # Whatever it said in another view is past.
            view.receive(seat, message, now)

    def _on_frame(self, topic: str, frame: frames.Frame, view: View | None, now: float) -> None:
        assert self._folder
        if frame.kind is frames.FrameKind.MANIFEST:
            if self._folder.is_fetching:
                self._folder.on_manifest_part(frame, now)
                self._timeout.restart_if_record("fetched", frame.position, now)
                self._membership.announcer.update(self._folder.hello(), now)
        elif view and view.exchange and frame.view == view.seating.digest:
            view.exchange.on_frame(frame, now, is_private=topic != self._topics.data)
            # The sender's answers may be waiting behind the very data that shows it alive.
            self._roster.note_life(view.seating.addresses[frame.seat], now)
        else:
            raise MessageError("other-view")
