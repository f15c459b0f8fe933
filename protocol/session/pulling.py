"""Direct pulls within a session: what they learn from the roster, and what they announce."""

import math
from collections.abc import Sequence

from mergecast.protocol.interface.links import HangUp, LinkNews
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.membership.membership import Membership
from mergecast.protocol.messages.models import Direct
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.pulling.pulls import Pulls
from mergecast.protocol.pulling.trains import TrainListener
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.ledger import Task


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
        self._revision = -1
        self._exchange: Exchange | None = None
        self.reason: Reason | None = None
        """What people are told."""

    @property
    def deadline(self) -> float:
        return self._pulls.deadline if self._pulls else math.inf

    def on_link(self, news: LinkNews, now: float) -> None:
        if self._pulls:
            self._pulls.on_link(news, now)
        else:
            self._outbox.add(HangUp(news.link))

    def receive_trains(self, payloads: Sequence[bytes], times: Sequence[float]) -> None:
        if not self._pulls or self._pulls.heeds_trains:
            self._listener.receive(payloads, times)

    def next_task(self) -> Task | None:
        return self._pulls.next_task() if self._pulls else None

    def advance(self, exchange: Exchange | None, now: float) -> None:
        folder, roster, starter = self._folder, self._membership.roster, self._membership.starter
        if not (folder and folder.offer and folder.ledger and folder.is_ready):
            return
        pulls = self._pulls = self._pulls or Pulls(
            self._settings, self._me, folder.ledger, self._outbox, self._listener
        )
        if self._revision != roster.revision:
            self._revision = roster.revision
            pulls.note_members(roster.announcements())
        pulls.advance(now)
        if now >= pulls.review_at or exchange is not self._exchange:
            self._exchange = exchange  # No announcement marks its start, and it has to be watched.
            pulls.review(starter.needed, exchange, now)
            # The last of a group to finish is alone, but that is not why it has been pulling.
            if (self.reason, pulls.reason) != (Reason.SOONER, Reason.ALONE):
                self.reason = pulls.reason
            shown = {
                "reason": self.reason and self.reason.value,
                "pulled": self._outbox.counters.bytes_pulled,
            }
            self._announce(folder, pulls.offer.model_copy(update=shown))
        if self._outbox.counters.pieces_pulled:
            starter.end_first_start()

    def _announce(self, folder: Folder, offer: Direct) -> None:
        """What others act on goes out at once. The rest waits for the next announcement."""
        before, folder.offer, announcer = folder.offer, offer, self._membership.announcer
        assert before
        self.turns += offer.pulling != before.pulling
        if _gist(offer) == _gist(before):
            return
        if offer.pulling or before.pulling:
            announcer.announce(folder.hello())
        else:  # Today's holdings would end the view.
            announcer.announce(announcer.hello.model_copy(update={"direct": offer}))


def _gist(offer: Direct) -> tuple[object, ...]:
    return offer.pulling, offer.unreached, offer.multicast_rate, bool(offer.pull_rate)
