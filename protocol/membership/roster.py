"""Who is there, as far as this agent has heard."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_BUFFERED_BYTES, MAX_FEW, MAX_MEMBERS
from mergecast.protocol.messages.models import GROUPS, Hello, Message, ViewMessage
from mergecast.protocol.messages.seating import Seating, weight
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order

GATHERING = ""

_MOST_REMEMBERED = 4 * MAX_MEMBERS
_MOST_PROBED = 100


@dataclass(slots=True)
class Peer:
    address: Address
    hello: Hello | None = None
    """None before its announcement arrives, and after it has gone."""
    seq: int = 0
    hello_seq: int = 0
    report_seq: int = 0
    gone: bool = False
    """It has left, and not spoken since. It is remembered so that old messages stay old."""
    rejected: bool = False
    heard_at: float | None = None
    """When it last spoke. A retained message proves nothing: it may be an earlier run's."""
    unanswered: int = 0
    is_withdrawn: bool = False
    """A withdrawal that may be forged has come, and no word since."""
    work: int = 0
    """The most that it has reported in views other than ours."""
    view: str | None = None
    """The view that it named last. GATHERING if it said that it has none."""
    may_follow: bool = False
    """It may have named that view before it heard of ours. In a crowd, most enter one silently."""
    early: list[ViewMessage] = field(default_factory=list)
    early_bytes: int = 0


class Roster:
    """Only the roster changes a `Peer`."""

    def __init__(self, manifest: str | None) -> None:
        self.manifest = manifest
        self.peers: dict[Address, Peer] = {}
        self.preparing: set[Address] = set()
        """Agents with our manifest that are still fetching it, hashing or pulling."""
        self.pulling: set[Address] = set()
        """Those among `preparing` that have hashed, and pull."""
        self.has_a_pull_just_ended = False
        """Whether the latest change was that a member came from pulling."""
        self.changed: dict[Address, tuple[int, ...]] = {}
        """The files that each member says have changed in its folder."""
        self.revision = 0
        """Rises with each announcement and each departure."""
        self.largest_has_set = 0
        self._announced: dict[str, dict[Address, Hello]] = {}
        self._hellos: dict[Address, Hello] = {}
        self._has_sets = Counter[int]()
        self._keepers: dict[Address, Hello] = {}
        self._holds: dict[Address, int] = {}
        self._ungrouped: set[Address] = set()
        self._early_bytes = 0
        self._view = self._former_view = GATHERING

    def __len__(self) -> int:
        """The number of different ids that are ready."""
        return len(self._announced)

    def members(self) -> dict[Address, Hello]:
        """The announcements in seat order. Of two with one id, the earlier incarnation counts."""
        ids = sorted(self._announced, key=seat_order)
        ready = (min(self._announced[id_].items(), key=lambda item: item[0]) for id_ in ids)
        return {each: hello for each, hello in ready if not self.has_no_seat(self.peers[each])}

    @property
    def headcount(self) -> int:
        return len(self) + len(self.preparing)

    @property
    def is_crowd(self) -> bool:
        return self.headcount > MAX_FEW and not self._ungrouped

    @property
    def keepers(self) -> dict[Address, Hello]:
        """There are none while some agent lacks the feature, as that one counts on everybody."""
        return {} if self._ungrouped else self._keepers

    @property
    def seated_keepers(self) -> list[Address]:
        """If all have stepped aside, the first is seated all the same."""
        keepers = self.keepers
        return [each for each in keepers if not keepers[each].role.aside] or sorted(keepers)[:1]

    def closed_by_others(self, me: Address) -> set[str]:
        """The views that keepers hold closed."""
        views = (hello.role.broadcast for each, hello in self._keepers.items() if each != me)
        return {view for view in views if view}

    @property
    def is_kept_crowd(self) -> bool:
        """Whether members may tell a keeper alone how they are getting on."""
        return self.is_crowd and bool(self._keepers)

    @property
    def hold(self) -> int:
        """The number of members until which somebody holds the start, or 0."""
        return max(self._holds.values(), default=0)

    @property
    def weight(self) -> int:
        """The number of members by which the start of a view is timed."""
        return (
            weight(len(self), min(len(self._has_sets), len(self))) if self.is_crowd else len(self)
        )

    @property
    def probed(self) -> int:
        """The number by which probes are timed. Where only a keeper asks all, they cost less."""
        headcount = self.headcount
        if headcount <= MAX_FEW or self._ungrouped:
            return len(self)
        if not self._keepers or headcount <= _MOST_PROBED:
            return headcount
        return max(self.weight, _MOST_PROBED)

    def has_no_seat(self, peer: Peer) -> bool:
        is_aside = peer.hello is not None and peer.hello.role.aside and not self._ungrouped
        return is_aside and peer.address not in self.seated_keepers

    def is_still_in(self, view: Seating, address: Address) -> bool:
        """Whether a member is as the view knows it, and has not spoken in another since."""
        peer, known = self.peers[address], view.members.get(address)
        is_unchanged = known and peer.hello and known.stance == peer.hello.stance
        return bool(is_unchanged) and (peer.may_follow or peer.view in (None, view.digest))

    def has_namesake(self, address: Address) -> bool:
        return any(other != address for other in self._announced.get(address.id, ()))

    def present(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if not peer.gone and not peer.rejected]

    def announcements(self) -> dict[Address, Hello]:
        """Of all who are here with our manifest, ready or not."""
        return dict(self._hellos)

    def has_feature(self, feature: str, address: Address) -> bool:
        return address in self._hellos and feature in self._hellos[address].features

    def manifest_holders(self) -> list[Address]:
        """Keepers come first, as any other may be about to leave."""
        holders = (
            each for each, hello in self.announcements().items() if hello.stage != "fetching"
        )
        return list(dict.fromkeys((*self.seated_keepers, *holders)))

    def admit(
        self,
        address: Address,
        message: Message,
        retained: bool,
        now: float,
        *,
        is_report: bool = False,
    ) -> Peer:
        """Note a message from this sender, or raise `MessageError` if it is to be dropped."""
        peer = self.peers.get(address) or self._make_space_for(address)
        if peer.rejected:
            raise MessageError("rejected-sender")
        if is_report:  # It may overtake messages on the other topic, which must still count.
            if peer.gone or message.seq <= max(peer.seq, peer.report_seq):
                raise MessageError("repeated")
            peer.report_seq = message.seq
            self.note_life(address, now)
            return peer
        # A retained announcement can be overtaken by its sender's later messages.
        if message.seq <= (peer.hello_seq if isinstance(message, Hello) else peer.seq):
            if message.seq == peer.seq and not retained and peer.heard_at is None:
                peer.heard_at = now
            raise MessageError("repeated")
        peer.gone = False
        if message.seq > peer.seq:
            peer.seq = message.seq
            if not retained:
                self.note_life(address, now)
        return peer

    def note_life(self, address: Address, now: float) -> None:
        if (peer := self.peers.get(address)) and not peer.gone:
            peer.heard_at, peer.unanswered, peer.is_withdrawn = now, 0, False

    def note_withdrawal(self, address: Address) -> None:
        if peer := self.peers.get(address):
            peer.is_withdrawn = True

    def note_view(self, peer: Peer, view: str, *, is_stalled: bool = False) -> None:
        peer.view, peer.may_follow = view, view == self._former_view and not is_stalled

    def note_own_view(self, seating: Seating) -> None:
        self._former_view, self._view = self._view, seating.digest
        for address in seating.addresses:
            self.peers[address].may_follow = True

    def note_work(self, peer: Peer, work: int) -> bool:
        """Return whether it is more than the peer has reported from other views before."""
        is_more, peer.work = work > peer.work, max(work, peer.work)
        return is_more

    def count_unanswered(self, peer: Peer) -> int:
        peer.unanswered += 1
        return peer.unanswered

    def forgive_silence(self) -> None:
        for peer in self.peers.values():
            peer.unanswered = 0

    def forget_announcements(self) -> None:
        """For an observer that has lost the broker: those still there will show up again."""
        for peer in self.present():
            self.remove(peer)
            peer.hello_seq = 0

    def announce(self, peer: Peer, hello: Hello) -> bool:
        """Record an announcement. Return whether it changes anything."""
        if peer.address.id not in self._announced and len(self) >= MAX_MEMBERS:
            raise MessageError("swarm-full")
        changed = peer.hello is None or peer.hello.stance != hello.stance
        if changed:
            self.has_a_pull_just_ended = peer.address in self.pulling
        self._unlist(peer.address)
        peer.hello, peer.hello_seq = hello, hello.seq
        if self.is_foreign(peer):
            self._hellos.pop(peer.address, None)
            return changed
        self._hellos[peer.address] = hello
        self.largest_has_set = max(self.largest_has_set, hello.size)
        if hello.stage == "ready":
            self._announced.setdefault(peer.address.id, {})[peer.address] = hello
            self._has_sets[hello.bitmap] += 1
        else:
            self.preparing.add(peer.address)
        if hello.is_pulling:
            self.pulling.add(peer.address)
        if GROUPS not in hello.features:
            self._ungrouped.add(peer.address)
        elif hello.role.keeps:
            self._keepers[peer.address] = hello
        if hello.role.changed:
            self.changed[peer.address] = hello.role.changed
        if hello.role.awaits:
            self._holds[peer.address] = hello.role.awaits
        return changed

    def last_heard(self, addresses: Iterable[Address]) -> float:
        times = (self.peers[address].heard_at for address in addresses)
        return max((time for time in times if time is not None), default=-math.inf)

    def is_foreign(self, peer: Peer) -> bool:
        return peer.hello is not None and peer.hello.manifest != self.manifest

    def follow(self, manifest: str | None) -> None:
        """For an observer, which takes the manifest of whoever comes first."""
        if not self._announced and not self.preparing:
            self.manifest = manifest

    def remove(self, peer: Peer, *, for_good: bool = False) -> bool:
        """Return whether the peer was announced."""
        peer.rejected |= for_good
        was_announced, self.has_a_pull_just_ended = peer.hello is not None, False
        self._unlist(peer.address)
        self._hellos.pop(peer.address, None)
        peer.hello_seq = max(peer.seq, peer.report_seq)
        peer.hello, peer.gone, peer.unanswered = None, True, 0
        self.take_early(peer)
        return was_announced

    def hold_early(self, peer: Peer, message: ViewMessage, size: int) -> None:
        """Keep a message for a view that this agent may be about to enter."""
        if peer.early and peer.early[0].view != message.view:
            self.take_early(peer)
        over_share = peer.early_bytes + size > MAX_BUFFERED_BYTES // max(8, len(self))
        if over_share or self._early_bytes + size > MAX_BUFFERED_BYTES:
            raise MessageError("overflow")
        peer.early.append(message)
        peer.early_bytes += size
        self._early_bytes += size

    def take_early(self, peer: Peer) -> list[ViewMessage]:
        self._early_bytes -= peer.early_bytes
        early, peer.early, peer.early_bytes = peer.early, [], 0
        return early

    def take_early_in(self, seating: Seating) -> list[tuple[int, ViewMessage]]:
        """What the members said in this view before this agent got there, with their seats."""
        return [
            (seat, message)
            for address, seat in seating.seats.items()
            for message in self.take_early(self.peers[address])
            if message.view == seating.digest
        ]

    def _unlist(self, address: Address) -> None:
        self.revision += 1
        self.preparing.discard(address)
        self.pulling.discard(address)
        self._ungrouped.discard(address)
        self._keepers.pop(address, None)
        self._holds.pop(address, None)
        self.changed.pop(address, None)
        namesakes = self._announced.get(address.id, {})
        if hello := namesakes.pop(address, None):
            self._has_sets[hello.bitmap] -= 1
            if not self._has_sets[hello.bitmap]:
                del self._has_sets[hello.bitmap]
            if not namesakes:
                del self._announced[address.id]

    def _make_space_for(self, address: Address) -> Peer:
        if len(self.peers) >= _MOST_REMEMBERED:
            oldest = next((peer for peer in self.peers.values() if peer.hello is None), None)
            if not oldest:
                raise MessageError("swarm-full")
            self.take_early(self.peers.pop(oldest.address))
        peer = self.peers[address] = Peer(address)
        return peer
