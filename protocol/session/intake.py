"""The receiving half of a session. It records what arrives, and leaves acting to `advance`."""

from collections.abc import Iterable

from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.datagrams import DatagramCodec
from mergecast.protocol.messages.models import (
    Bye,
    Fetch,
    Hello,
    Probe,
    Progress,
    Reject,
    ViewMessage,
)
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.roster import GATHERING, Peer
from mergecast.protocol.session.state import State
from mergecast.protocol.transfer.folder import Folder

_STALLING_FACTOR = 3
"""A member that answers probes but never makes its move gets this many times the patience."""


class Intake:
    def __init__(self, state: State) -> None:
        self.frame_topics = (state.topics.data, state.topics.to(state.me))
        self._state = state
        self._datagrams = DatagramCodec(state.settings.swarm, state.settings.key)
        self._dropped = state.outbox.counters.dropped

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        state = self._state
        state.liveness.heard_broker()
        try:
            if state.folder and topic in self.frame_topics:
                frame = frames.decode(state.seal.open(topic, payload))
                self._on_frame(state.folder, frame, now, is_private=topic != state.topics.data)
            elif payload:
                sender = state.topics.sender(topic)
                self._on_message(sender, state.seal.open(topic, payload), retained, now)
            else:
                self._on_withdrawal(state.topics.sender(topic), now)
        except MessageError as error:
            self._dropped[error.kind] += 1

    def receive_datagrams(self, payloads: Iterable[bytes], now: float) -> None:
        state = self._state
        carrier = state.view.exchange.carrier if state.view and state.view.exchange else None
        senders = set()
        for payload in payloads:
            try:
                datagram = self._datagrams.decode(payload)
                if not carrier:
                    raise MessageError("other-view")
                carrier.on_datagram(datagram, now)
                if datagram.symbol:
                    senders.add(datagram.seat)
            except MessageError as error:
                self._dropped[error.kind] += 1
        for seat in senders:
            self._note_life(seat, now)

    def _note_life(self, seat: int, now: float) -> None:
        """A sender's answers may be waiting behind the very data that shows it alive."""
        view = self._state.view
        if view and seat < len(view.addresses):
            self._state.roster.note_life(view.addresses[seat], now)

    def _on_message(self, sender: Address, payload: bytes, retained: bool, now: float) -> None:
        state = self._state
        message = codec.decode(payload)
        if retained and not isinstance(message, Hello):
            raise MessageError("malformed", "only announcements are retained")
        peer = state.roster.admit(sender, message, retained, now)
        if sender.id == state.me.id and sender.incarnation > state.me.incarnation:
            state.relations.tell(sender, "duplicate-id", "an earlier agent has this id")
        if isinstance(message, Hello):
            self._on_hello(peer, message, now)
        elif sender == state.me:  # anything else was applied when it was sent
            if isinstance(message, Probe):
                self._on_own_probe(message, now)
        elif isinstance(message, Probe):
            self._on_probe(peer, message, now)
        elif isinstance(message, Bye):
            state.remove(sender, "left", now)
        elif isinstance(message, Reject):
            state.relations.on_reject(sender, message, now)
        elif not isinstance(message, Fetch):
            self._on_view_message(peer, message, len(payload), now)
        elif state.folder and not state.roster.is_foreign(peer):
            state.headway.note(f"fetched by {sender.id}", message.offset, now)
            if message.id == state.me.id:
                state.folder.on_fetch(sender, message)

    def _on_hello(self, peer: Peer, hello: Hello, now: float) -> None:
        state = self._state
        if not (state.broker_retains or peer.hello or peer.address == state.me):
            state.announcer.ask(None)  # The broker has not told the newcomer about us.
        state.roster_may_have_changed(state.relations.on_hello(peer, hello), now)
        if state.roster.is_foreign(peer):
            return
        state.largest_has_set = max(state.largest_has_set, hello.size)
        state.headway.note("members", len(state.roster), now)
        state.headway.note(f"hashed by {peer.address.id}", hello.hashed, now)
        if state.folder and state.folder.fetcher and hello.stage != "fetching":
            state.folder.fetcher.on_new_holder()

    def _on_withdrawal(self, address: Address, now: float) -> None:
        state = self._state
        if address == state.me:  # a peer gave us up, or our last connection's will came late
            state.announcer.ask(None)
        elif not state.seal:  # with a key, anyone could have sent it
            state.remove(address, "left", now)

    def _on_probe(self, peer: Peer, probe: Probe, now: float) -> None:
        state = self._state
        peer.view = probe.view or GATHERING
        state.membership.look_again(now)
        if state.me.id in probe.ask:
            state.announcer.ask(probe.view)

    def _on_own_probe(self, probe: Probe, now: float) -> None:
        state = self._state
        liveness, view = state.liveness, state.view
        for peer in liveness.count_echo(probe, now):
            state.outbox.withdraw(peer.address)
            state.remove(peer.address, "does not answer", now)
        if not view or not liveness.fruitless_probes or state.membership.changing:
            return
        if view.agreed:
            if view.exchange:
                view.exchange.on_stall(liveness.fruitless_probes)
        elif liveness.fruitless_probes > _STALLING_FACTOR * liveness.patience:
            for address in view.awaited:
                detail = "it answers, but does not make its move"
                state.roster_may_have_changed(
                    state.relations.reject(address, "stalling", detail), now
                )

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int, now: float) -> None:
        state = self._state
        peer.view = message.view
        if state.view and message.view == state.view.digest:
            if peer.address not in state.view.seats:
                raise MessageError("not-a-member")
            if peer.early:
                state.roster.take_early(peer)
            state.view.receive(state.view.seats[peer.address], message, now)
        else:
            if isinstance(message, Progress) and message.work > peer.work:
                # On a slow link, news of this view reaches it behind the last one's frames.
                peer.work, state.liveness.fruitless_probes = message.work, 0
            state.roster.hold_early(peer, message, size)
            state.membership.look_again(now)

    def _on_frame(
        self, folder: Folder, frame: frames.Frame, now: float, *, is_private: bool
    ) -> None:
        state = self._state
        if frame.kind is frames.Kind.MANIFEST:
            if folder.fetcher:
                folder.on_manifest_part(frame)
                state.headway.note("fetched", frame.position, now)
                state.announcer.update(folder.hello())
        elif state.view and state.view.exchange and frame.view == state.view.digest:
            state.view.exchange.on_frame(frame, now, is_private=is_private)
            self._note_life(frame.seat, now)
        else:
            raise MessageError("other-view")
