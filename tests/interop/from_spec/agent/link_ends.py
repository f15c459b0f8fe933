"""What the server and the puller say on an established link. Both ignore other kinds [X6]."""

import time
from collections import deque

from .. import links
from ..links import GAINED, HOLDS, PIECE, REFUSED, REQUEST, LinkError

MOST_UNANSWERED, MOST_UNSENT = 256, 1 << 20


class WrongPieceError(LinkError):
    """The server has sent a packet with a wrong hash."""


class Server:
    def __init__(self, connection, folder):
        self.connection, self.folder, self.requested = connection, folder, deque()
        self.told = folder.has()
        connection.send(links.holds(self.told))  # [X7]

    def take(self, record):
        if record[0] == REQUEST:
            self.requested += links.packets_in(record)
            if len(self.requested) > MOST_UNANSWERED:
                raise LinkError

    def advance(self, has):
        self.tell_gains(has)
        while self.requested and len(self.connection.unsent) < MOST_UNSENT:
            self.connection.send(self.answer(self.requested.popleft()))

    def tell_gains(self, has):  # [X7]
        if gained := has - self.told:
            self.connection.send(links.listing(GAINED, sorted(gained)))
        self.told = has

    def answer(self, packet):  # [X8]
        folder, packets = self.folder, self.folder.numbering.packets
        if packet < len(packets):
            parts = [folder.read_piece(piece) for piece in packets[packet]]
            if all(map(folder.is_right, packets[packet], parts)):
                return links.piece(packet, b"".join(parts))
        return links.listing(REFUSED, [packet])


class Puller:
    """`on_offer` is None until the server has said what it holds."""

    def __init__(self, connection, folder):
        self.connection, self.folder = connection, folder
        self.on_offer, self.asked, self.asked_at = None, set(), 0

    def take(self, record):
        if record[0] in (HOLDS, GAINED):
            self.on_offer = (self.on_offer or set()).union(links.packets_in(record))
        elif record[0] == REFUSED:
            refused = self.asked.intersection(links.packets_in(record))
            self.asked -= refused
            self.on_offer = self.on_offer and self.on_offer - refused
        elif record[0] == PIECE:
            (packet,) = links.packets_in(record)
            if packet not in self.asked:
                raise LinkError
            self.asked.remove(packet)
            self.store(packet, record[5:])

    def store(self, packet, data):  # [X10]
        if not self.folder.store(packet, data):
            raise WrongPieceError

    def pick(self, wanted):  # [X9]
        return sorted(wanted & (self.on_offer or set()))[: MOST_UNANSWERED - len(self.asked)]

    def ask(self, wanted):
        if packets := self.pick(wanted):
            self.asked_at = self.asked_at if self.asked else time.monotonic()
            self.asked.update(packets)
            self.connection.send(links.listing(REQUEST, packets))

    def is_overdue(self, seconds):
        silent_since = max(self.asked_at, self.connection.heard_at)
        return self.asked and time.monotonic() - silent_since > seconds
