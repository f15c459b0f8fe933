"""Direct pulls within a session: what they learn from the roster, and what they announce."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import mode

from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.links import HangUp, Linked, LinkNews
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings, news_pause
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Direct, Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.pulling.pulls import Outlook, Pulls
from mergecast.protocol.pulling.trains import TrainListener
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.ledger import Task

_NOTABLY_FASTER = 1.25


class Pulling:
    """Until the folder is hashed, and for a member that takes no part, it only listens."""

    def __init__(
        self,
        settings: Settings,
        me: Address,
        folder: Folder | None,
        membership: Membership,
        outbox: Outbox,
    ) -> None:
        self._settings, self._me, self._folder = settings, me, folder
        self._membership, self._outbox = membership, outbox
        self._pulls: Pulls | None = None
        self._listener = TrainListener(folder.digest if folder else "", outbox.datagram_codec)
        self.turns = 0
        """How often this member has begun or ceased to pull."""
        self.is_overloaded = False
        """This machine has far more work than processors."""
        self._revision, self._looked_at = -1, -math.inf
        self._exchange: Exchange | None = None
        self._has_warned = False

    def reason(self, members: Iterable[Hello]) -> Reason | None:
        """A member that had no choice to make went along with the others."""
        settings, counters = self._settings, self._outbox.counters
        if not settings.offer:
            return Reason.BROADCAST_ASKED if settings.via == "broadcast" else Reason.RATE_LIMIT
        if self._pulls and self._pulls.reason:
            return self._pulls.reason
        known = {reason.value: reason for reason in Reason}
        words = (hello.offer.reason for hello in members if hello.offer)
        if given := [known[word] for word in words if word and word in known]:
            return mode(given)
        return Reason.NOT_OFFERED if counters.pieces_sent > counters.pieces_served else None

    @property
    def is_serving(self) -> bool:
        return bool(self._pulls and self._pulls.mesh.is_serving)

    @property
    def deadline(self) -> float:
        return min(self._pulls.deadline, self._next_look) if self._pulls else math.inf

    def move(self, settings: Settings, now: float) -> None:
        self._settings = settings
        if self._pulls:
            self._pulls.move(settings, now)

    def on_dropped(self) -> None:
        if self._pulls:
            self._pulls.on_dropped()

    def on_job_done(self, seconds: float, now: float) -> None:
        if self._pulls:
            self._pulls.mesh.slack.on_job_done(seconds, now)

    def on_link(self, news: LinkNews, now: float) -> None:
        if self._pulls:
            if isinstance(news, Linked) and news.link.peer not in self._pulls.mesh.neighbours:
                self._look_at_members(self._pulls, now)
            self._pulls.mesh.on_link(news, now)
        else:
            self._outbox.add(HangUp(news.link))

    def receive_trains(self, payloads: Sequence[bytes], times: Sequence[float]) -> None:
        if not self._pulls or self._pulls.rates.heeds_trains:
            self._listener.receive(payloads, times)

    def next_task(self) -> Task | None:
        return self._pulls.mesh.next_task() if self._pulls else None

    def advance(self, view: str | None, exchange: Exchange | None, now: float) -> None:
        folder, roster, starter = self._folder, self._membership.roster, self._membership.starter
        if not (folder and folder.offer and folder.ledger and folder.is_ready):
            return
        pulls = self._pulls = self._pulls or Pulls(
            self._settings, self._me, folder.ledger, self._outbox, self._listener, now
        )
        if now >= self._next_look:
            self._look_at_members(pulls, now)
        pulls.advance(now)
        if now >= pulls.review_at or exchange is not self._exchange:
            self._exchange = exchange  # No announcement marks its start, and it has to be watched.
            in_crowd = roster.is_kept_crowd
            outlook = Outlook(
                needed=starter.needed,
                is_held=bool(roster.hold or folder.role.awaits),
                is_stranded=folder.role.stranded and bool(roster.keepers),
                in_crowd=in_crowd,
                round_trip=folder.round_trip,
                is_overloaded=self.is_overloaded,
                view=view,
                exchange=exchange,
            )
            pulls.review(outlook, now)
            if folder.is_pulling and not pulls.offer.pulling:
                gap = pulls.offer.lacks * folder.layout.manifest.piece_size
                has_chosen = pulls.reason in (Reason.FIRST_CHOICE, Reason.SPARING)
                was_a_trial = has_chosen and 3 * pulls.offer.pulled <= gap
                folder.conceal_pulls(conceals=in_crowd and was_a_trial)
                folder.set_role(stranded=pulls.is_stranded)
            self._announce(folder, pulls.offer.model_copy(update={"compressed": folder.compressed}))
        if self._outbox.counters.pieces_pulled:
            starter.end_first_start()

    @property
    def _next_look(self) -> float:
        """A crowd is always changing, and each look at it takes as long as it is large."""
        roster = self._membership.roster
        if self._revision == roster.revision:
            return math.inf
        return self._looked_at + news_pause(roster.headcount) * roster.is_crowd

    def _look_at_members(self, pulls: Pulls, now: float) -> None:
        roster = self._membership.roster
        self._revision, self._looked_at = roster.revision, now
        pulls.note_members(announcements := roster.announcements(), now)
        if self._settings.is_source and (channel := self._expected_channel):
            assert self._folder
            assert self._folder.ledger
            for peer, each in pulls.mesh.neighbours.items():
                if each.offer and each.offer.multicast_rate == 0 and not each.is_far:
                    self._folder.ledger.deafness.note(peer.id, channel, self._outbox)
        self._warn_if_confined(announcements)

    def _warn_if_confined(self, announcements: Mapping[Address, Hello]) -> None:
        """That happens to an agent that reaches its broker as localhost."""
        if self._has_warned or self._settings.hosts or not _is_loopback(self._settings.link_hosts):
            return
        offers = (hello.offer for hello in announcements.values())
        if any(offer and offer.hosts and not _is_loopback(offer.hosts) for offer in offers):
            self._has_warned = True
            advice = "give --interface ADDRESS to pull from other machines and serve them"
            self._outbox.add(Notice(f"this agent links only over loopback; {advice}"))

    @property
    def _expected_channel(self) -> Channel | None:
        """Multicast needs IPv4."""
        has_ipv4 = any(subnet.version == 4 for subnet in self._settings.subnets)
        return self._settings.channel if has_ipv4 else None

    def _warn_of_deafness(self) -> None:
        """No multicast is expected to cross a router."""
        assert self._pulls
        whole = [each for each in self._pulls.mesh.neighbours.values() if each.has_all]
        if (channel := self._expected_channel) and not (whole and all(e.is_far for e in whole)):
            self._outbox.add(Notice(f"multicast does not arrive here; {channel.advice}"))

    def _announce(self, folder: Folder, offer: Direct) -> None:
        """What others act on goes out at once. The rest waits for the next announcement."""
        before, folder.offer, announcer = folder.offer, offer, self._membership.announcer
        assert before
        self.turns += offer.pulling != before.pulling
        if offer.multicast_rate == 0 and before.multicast_rate is None:
            self._warn_of_deafness()
        is_news = _gist(offer) != _gist(before) or _has_sped_up(offer, announcer.hello.offer)
        if not is_news or folder.is_leaving:
            return
        to_all = self._concerns_all(before, offer)
        is_for_keepers = (
            offer.unreached != before.unreached or offer.multicast_rate != before.multicast_rate
        )
        if self._membership.roster.is_kept_crowd and not (to_all or is_for_keepers):
            return
        if offer.pulling or before.pulling:
            announcer.announce(folder.hello(), to_all=to_all)
        else:
            announcer.amend(to_all=to_all, direct=offer)

    def _concerns_all(self, before: Direct, offer: Direct) -> bool:
        """A crowd hears only that a member pulls, what it first measured, and if it is cut off."""
        keepers = {address.id for address in self._membership.roster.seated_keepers}
        is_cut_off = self._pulls and not self._pulls.mesh.puller.links
        return (
            offer.pulling != before.pulling
            or _is_waiting(offer) != _is_waiting(before)
            or _has_both_rates(offer) != _has_both_rates(before)
            or bool(is_cut_off and set(offer.unreached) - set(before.unreached) - keepers)
        )


def _gist(offer: Direct) -> tuple[object, ...]:
    rates = offer.multicast_rate, bool(offer.pull_rate)
    return offer.pulling, _is_waiting(offer), offer.unreached, *rates


def _is_waiting(offer: Direct) -> bool:
    return offer.reason == Reason.WAITING.value


def _has_both_rates(offer: Direct) -> bool:
    return bool(offer.pull_rate and offer.multicast_rate)


def _has_sped_up(offer: Direct, announced: Direct | None) -> bool:
    old = announced and announced.pull_rate
    return bool(offer.pulling and old and (offer.pull_rate or 0) >= _NOTABLY_FASTER * old)


def _is_loopback(hosts: Sequence[str]) -> bool:
    return bool(hosts) and all(host.startswith("127.") or host == "::1" for host in hosts)
