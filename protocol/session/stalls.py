"""What an agent does when nothing moves: it probes, turns to top-ups, and says what it awaits."""

from mergecast.protocol.interface.actions import Reconnect
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Probe
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session import waiting
from mergecast.protocol.session.grouping import Grouping
from mergecast.protocol.session.lifecycle import Lifecycle, Phase
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder

_PROBES_FOR_FRAMES = 3
_REMINDER = 3  # An idle agent announces itself again after this many peer timeouts.
_STALLING_FACTOR = 3  # One that answers but never moves gets this many times the patience.


class Stalls:
    def __init__(
        self,
        settings: Settings,
        me: Address,
        life: Lifecycle,
        membership: Membership,
        folder: Folder | None,
        grouping: Grouping | None,
        outbox: Outbox,
        sign_of_another_key: str,
    ) -> None:
        self._settings, self._me, self._life, self._outbox = settings, me, life, outbox
        self._membership, self._folder, self._grouping = membership, folder, grouping
        self._roster, self._liveness = membership.roster, membership.liveness
        self._sign_of_another_key = sign_of_another_key
        self._said = ""

    def misses_frames(self, exchange: Exchange | None) -> bool:
        if self._folder and self._folder.is_fetching:
            is_overdue = self._folder.asks_in_vain
        else:
            is_stalled = self._liveness.fruitless_probes >= _PROBES_FOR_FRAMES
            is_waiting = exchange and not (exchange.is_received or exchange.has_had_data)
            is_overdue = bool(is_stalled and is_waiting)
        return is_overdue and all(peer.unanswered <= 1 for peer in self._roster.present())

    def probe(self, view: View | None, pieces_awaited: int, now: float) -> None:
        life, liveness, grouping = self._life, self._liveness, self._grouping
        digest = view.seating.digest if view else None
        is_unsettled = view and (life.is_outdated or liveness.doubtful(digest))
        is_done = life.phase is Phase.CONCLUDED and not is_unsettled
        # A member outside the views may have died.
        is_awaiting = self._roster.pulling or (grouping and grouping.must_probe)
        if is_done and not (is_awaiting or liveness.misses_somebody()):
            liveness.moved(now)  # It stays, with nothing to wait for.
            self._membership.announcer.remind(now, _REMINDER * self._settings.peer_timeout)
        elif liveness.connection_is_dead:
            life.set_online(False)
            self._outbox.add(Reconnect())
        else:
            is_at_work = self._roster.pulling or (self._folder and self._folder.is_busy)
            if liveness.fruitless_probes < 2:
                self._said = ""
            elif not (is_at_work or is_done):
                self._say(self.waiting_for(view, pieces_awaited))
            awaited, relied_on = self._awaited(view), None
            if grouping:
                awaited += grouping.in_doubt
                relied_on = grouping.relied_on(None if life.is_outdated else view)
            self._membership.probe(now, digest, awaited, relied_on)

    def on_own_probe(self, probe: Probe, view: View | None, now: float) -> None:
        grouping, is_agreed = self._grouping, self._life.is_agreed
        dispensable = grouping.dispensable(view) if grouping and view and not is_agreed else []
        self._membership.on_own_probe(probe, dispensable, now)
        probes = self._liveness.fruitless_probes
        if not view or not probes or self._life.is_outdated:
            return
        if self._life.is_agreed:
            if view.exchange:
                view.exchange.on_stall(probes, now)
        elif self._roster.hold:  # The others may have heard of it before this view began.
            self._liveness.excuse_stall()
        elif probes > _STALLING_FACTOR * self._liveness.patience:
            for address in self._awaited(view):
                detail = "it answers, but does not make its move"
                self._membership.reject(address, "stalling", detail, now)

    def waiting_for(self, view: View | None, pieces_awaited: int) -> Notice:
        folder, roster = self._folder, self._roster
        if not self._life.is_online:
            return Notice("waiting for the broker")
        if folder and folder.is_fetching:
            return Notice(f"waiting for an agent that has the manifest {folder.digest[:12]}")
        if roster.hold:
            return Notice(waiting.for_the_start(roster.hold))
        if folder and folder.is_pulling:
            return Notice("waiting for pieces from the other members")
        if view and not self._life.is_outdated:
            return waiting.for_members(self._awaited(view), roster, pieces_awaited)
        unreadable = self._sign_of_another_key in self._outbox.counters.dropped
        text = waiting.for_peers(self._settings, self._me, roster, keys_may_differ=unreadable)
        return Notice(text)

    def _say(self, notice: Notice) -> None:
        """The cause of a stall can change while it lasts."""
        if notice.text != self._said:
            self._said = notice.text
            self._outbox.add(notice)

    def _awaited(self, view: View | None) -> list[Address]:
        return view.awaited if view and self._life.phase is not Phase.CONCLUDED else []
