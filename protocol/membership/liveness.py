"""Noticing lost messages, dead peers and a dead connection.

There is no heartbeat while things move, as it would cost K² deliveries. A stalled agent probes.
A peer is given up after a number of probes, not of seconds, and a probe counts only once the
broker has relayed it back. So an agent that is itself frozen, cut off or behind blames nobody.
"""

import math
from collections.abc import Collection

from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.membership.roster import GATHERING, Peer, Roster
from mergecast.protocol.messages.models import Probe
from mergecast.protocol.messages.topics import Address

_IDLE_FACTOR = 5
_SHORT_PATIENCE = 2


class Liveness:
    def __init__(self, settings: Settings, me: Address, roster: Roster) -> None:
        self.probe_at = math.inf
        self.fruitless_probes = 0
        """Probes relayed back since anything last moved."""
        self._settings = settings
        self._me = me
        self._roster = roster
        self._probes_into_silence = 0
        self._counted_at = -math.inf
        self._roll_call_since: float | None = None

    @property
    def retry(self) -> float:
        return self._settings.retry(self._roster.probed)

    @property
    def patience(self) -> int:
        return self._settings.patience(self._roster.probed)

    @property
    def connection_is_dead(self) -> bool:
        return self._probes_into_silence > self.patience

    def moved(self, now: float, *, gathering: bool = False) -> None:
        """Something happened. While the swarm is `gathering`, long pauses are normal."""
        # Peers may be waiting for our move while we wait for our former self to go.
        is_idle = gathering and not self._roster.has_namesake(self._me)
        due_at = now + self.retry * (_IDLE_FACTOR if is_idle else 2)
        self.probe_at = min(self.probe_at, due_at) if self.misses_somebody() else due_at
        self.fruitless_probes = 0

    def call_the_roll(self, now: float) -> None:
        """Keep probing until every peer has spoken or is given up, even while data moves.

        Whoever ran a lost broker has gone with it, and the others' trickle would hide that.
        """
        self._roll_call_since = now

    def misses_somebody(self) -> bool:
        """Whether a roll call is still open. Until it is over, `moved` puts off no probe."""
        since = self._roll_call_since
        if since is not None and all(
            peer.address == self._me or (peer.heard_at or -math.inf) >= since
            for peer in self._roster.present()
        ):
            self._roll_call_since = None
        return self._roll_call_since is not None

    def excuse_stall(self) -> None:
        """A member is busy elsewhere. Probing goes on, but the count starts again."""
        self.fruitless_probes = 0

    def heard_broker(self) -> None:
        self._probes_into_silence = 0

    def reconnected(self) -> None:
        """Peers may have lost the broker too, so each gets its full time again."""
        self._probes_into_silence = 0
        self._roster.forgive_silence()

    def doubtful(self, view: str | None) -> list[Peer]:
        """Peers that speak without an announcement, or in another view.

        One that has stepped aside names no further view, so its last says nothing.
        """
        return [
            peer
            for peer in self._roster.present()
            if peer.address != self._me
            and (not peer.hello or peer.view not in (None, view or GATHERING))
            and not (self._roster.is_foreign(peer) or self._roster.has_no_seat(peer))
        ]

    def probe(
        self,
        now: float,
        view: str | None,
        awaited: Collection[Address],
        relied_on: Collection[Address] | None,
    ) -> Probe:
        """Ask the awaited, the doubtful, and any who have been silent for a while.

        In a crowd, silence is normal. So if only some are `relied_on`, the others are left alone.
        """
        others = [peer for peer in self._roster.present() if peer.address != self._me]
        silent_since = now - 2 * self.retry
        asked = {address.id for address in awaited}
        if relied_on is None or self._roll_call_since is not None:
            asked |= {peer.address.id for peer in self.doubtful(view)}
            watched = others
        else:
            watched = [peer for peer in others if peer.address in relied_on]
        asked |= {
            peer.address.id
            for peer in watched
            if peer.heard_at is None or peer.heard_at < silent_since
        }
        urgent = view or self._probes_into_silence or any(peer.unanswered for peer in others)
        urgent = urgent or self._roster.has_namesake(self._me)
        self.probe_at = now + self.retry * (1 if urgent else _IDLE_FACTOR)
        self._probes_into_silence += 1
        return Probe(view=view, ask=tuple(sorted(asked)[:MAX_MEMBERS]))

    def count_echo(self, probe: Probe, dispensable: Collection[Address], now: float) -> list[Peer]:
        """The broker relayed our own probe. Return the peers that have now been asked enough."""
        if now - self._counted_at < self.retry / 2:  # held up somewhere, and arriving in a bunch
            return []
        self._counted_at = now
        self.fruitless_probes += 1
        ids = set(probe.ask) if probe.ask else ()
        # One that is alive answers a withdrawal unasked, and in a crowd nobody may ask it.
        is_crowd = self._roster.is_crowd
        asked = [
            peer
            for peer in self._roster.present()
            if (peer.address.id in ids or (is_crowd and peer.is_withdrawn))
            and peer.address != self._me
        ]
        return [
            peer
            for peer in asked
            if self._roster.count_unanswered(peer)
            >= (_SHORT_PATIENCE if peer.address in dispensable else self.patience)
        ]
