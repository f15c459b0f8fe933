"""Links between members, by the rules of `agents/links.py`, on a virtual clock."""

import math
from collections import deque
from enum import Enum, auto

from mergecast.agents.links import HANDSHAKE_TIMEOUT
from mergecast.protocol.interface.links import (
    Congested,
    Dial,
    Heard,
    Linked,
    PeerLink,
    Send,
    Unlinked,
)
from mergecast.protocol.messages.handshake import LENGTH_BYTES, TAG_BYTES
from mergecast.protocol.messages.records import RecordKind
from simulator.lines import SEGMENT

_SIGN_OF_LIFE = 0.5
_BURST_SECONDS = 0.005  # Following each segment of a fast link would cost too much.


class Firewall(Enum):
    NONE = auto()
    REFUSES_CALLS = auto()
    DROPS_CALLS = auto()
    BLOCKS_ALL = auto()


class End:
    """One end of a connection, with what it has yet to send."""

    def __init__(self, links, link):
        self.links, self.link, self.other = links, link, None
        self.is_closed = self.is_stalled = False
        self._machine, self._clock = links.machine, links.machine.clock
        self._queue, self._unsent, self._is_sending = deque(), 0, False
        self._is_congested, self._arrives_at, self._told_at = False, 0.0, -math.inf

    def send(self, records):
        for record in records:
            if self._machine.corrupts and record[0] == RecordKind.PIECE:
                record = record[:-1] + bytes([record[-1] ^ 0x55])
            self._queue.append((size := LENGTH_BYTES + len(record) + TAG_BYTES, record))
            self._unsent += size
        self._note_congestion()
        if not self._is_sending:
            self._send_burst()

    def close(self, *, noticed=True):
        self.is_closed = True
        if noticed and not self.is_stalled:
            self.carry(self.other.lose)

    def lose(self):
        if not self.is_closed:
            self.is_closed = True
            self.links.tell(Unlinked(self.link))

    def carry(self, arrive, *arguments):
        """TCP loses nothing, and nothing overtakes."""
        delay = self.links.delay_to(self.other.links.machine)
        self._arrives_at = max(self._arrives_at, self._clock.now + delay)
        self._clock.at(self._arrives_at, arrive, *arguments)

    def _send_burst(self):
        self._is_sending = bool(self._queue) and not (self.is_closed or self.is_stalled)
        if not self._is_sending:
            return
        peer = self.other.links.machine
        if self._machine.is_cut_off or peer.is_cut_off or peer.is_frozen:
            self._clock.after(0.2, self._send_burst)
            return
        lines = self._machine.link_line or self._machine.uplink, peer.downlink
        if self._machine.router is not peer.router:
            lines = *lines, self._machine.router or peer.router
        left, record = self._queue.popleft()
        size = min(left, max(SEGMENT, _BURST_SECONDS * min(line.rate for line in lines)))
        if size < left:
            self._queue.appendleft((left - size, record))
        gone_at = max(line.occupy(size) for line in lines) + peer.resending_time()
        self._clock.at(gone_at, self._on_gone, size, None if size < left else record)

    def _on_gone(self, size, record):
        self._unsent -= size
        if not self.is_closed:
            self.carry(self.other._hear, record)
            self._note_congestion()
        self._send_burst()

    def _hear(self, record):
        if not self.is_closed and (record or self._clock.now >= self._told_at + _SIGN_OF_LIFE):
            self._told_at = self._clock.now
            self.links.tell(Heard(self.link, record))

    def _note_congestion(self):
        most = self._machine.world.most_unsent
        is_congested = self._unsent > (most // 4 if self._is_congested else most)
        if is_congested != self._is_congested:
            self._is_congested = is_congested
            self.links.tell(Congested(self.link, is_congested))


class Links:
    """Those of one run of one machine."""

    def __init__(self, machine, wake):
        self.machine, self.open = machine, {}
        self._me, self._clock, self._wake = machine.session.me, machine.clock, wake
        self._dialing, self._news = {}, []

    def carry_out(self, action):
        link = action.link
        if isinstance(action, Send):
            if end := self.open.get(link):
                end.send(action.records)
        elif not isinstance(action, Dial):
            self._forget(link)
        elif link not in self.open and link not in self._dialing:
            self._dialing[link] = action
            self._clock.after(HANDSHAKE_TIMEOUT, self._fail, action)
            for callee in self.machine.world.machines:
                if set(callee.settings.link_hosts) & set(action.hosts):
                    self._clock.after(3 * self.delay_to(callee), self._call, action, callee)

    def stop(self, *, noticed=True):
        self._dialing.clear()
        for end in self.open.values():
            end.close(noticed=noticed)

    def tell(self, news):
        if isinstance(news, Unlinked):
            self.open.pop(news.link, None)
        self._news.append(news)
        if len(self._news) == 1:
            self._wake()

    def take_news(self):
        news, self._news = self._news, []
        return news

    def will_tell_of(self, link):
        return link in self._dialing or any(each.link == link for each in self._news)

    def delay_to(self, other):
        world = self.machine.world
        weather = world.broker.weather.delay * world.rng.random()
        return self.machine.uplink.delay + other.downlink.delay + weather

    def _call(self, dial, callee):
        is_blocked = Firewall.BLOCKS_ALL in (self.machine.firewall, callee.firewall)
        is_silent = self.machine.is_cut_off or callee.is_cut_off or callee.is_frozen
        if is_blocked or is_silent or callee.firewall is Firewall.DROPS_CALLS:
            return
        is_there = callee.session and callee.session.me == dial.link.peer
        if not is_there or callee.firewall is Firewall.REFUSES_CALLS:
            self._fail(dial)
        elif self._dialing.get(dial.link) is dial:
            ours = End(self, dial.link)
            theirs = End(callee.links, PeerLink(self._me, not dial.link.serves))
            ours.other, theirs.other = theirs, ours
            self._adopt(ours)
            ours.carry(callee.links._admit, theirs)  # That takes the intro.

    def _fail(self, dial):
        if self._dialing.get(dial.link) is dial:
            del self._dialing[dial.link]
            self.tell(Unlinked(dial.link))

    def _admit(self, end):
        has_crossed = end.link in self.open and not end.link.serves
        if has_crossed or self is not self.machine.links or not self.machine.session:
            end.close()
        elif not end.is_closed:
            self._adopt(end)

    def _adopt(self, end):
        self._forget(end.link)
        self.open[end.link] = end
        self.tell(Linked(end.link))

    def _forget(self, link):
        self._dialing.pop(link, None)
        if end := self.open.pop(link, None):
            end.close()
        self._news = [each for each in self._news if each.link != link]
