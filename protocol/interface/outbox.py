"""Where the parts of a session put what they want done."""

from collections import Counter
from dataclasses import dataclass, field

from mergecast.protocol.interface.actions import Action, Multicast, Publish
from mergecast.protocol.interface.numbering import Numbering
from mergecast.protocol.limits import MAX_PART_BYTES
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.frames import Frame
from mergecast.protocol.messages.models import Hello, Message
from mergecast.protocol.messages.protection import Protection
from mergecast.protocol.messages.topics import Address, Topics

_HEADERS_AND_TAG = 128


@dataclass
class Counters:
    control_messages: int = 0
    pieces_sent: int = 0
    bytes_sent: int = 0
    pieces_received: int = 0
    bytes_received: int = 0
    pieces_recovered: int = 0
    datagrams_sent: int = 0
    repair_datagrams_sent: int = 0
    served_over_mqtt: bool = False
    pieces_relayed: int = 0
    pieces_pulled: int = 0
    bytes_pulled: int = 0
    pieces_served: int = 0
    bytes_served: int = 0
    bytes_on_wire: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    """Messages received but not used, by `MessageError.kind`."""


class Outbox:
    """Collects actions, and numbers and counts the messages among them."""

    def __init__(self, topics: Topics, me: Address, protection: Protection) -> None:
        self.counters = Counters()
        self.topic = topics.of(me)
        self._report_topic = topics.reports_of(me)
        self.largest_part = MAX_PART_BYTES
        """The most data that one chunk or part of a manifest may carry."""
        self.chunk_numbers, self.datagram_numbers = Numbering(), Numbering()
        self._topics = topics
        self._seal, self.datagram_codec = protection
        self._seq = 0
        self._actions: list[Action] = []

    def limit_payloads(self, largest: int | None) -> None:
        space = MAX_PART_BYTES if largest is None else largest - _HEADERS_AND_TAG
        self.largest_part = max(1, min(MAX_PART_BYTES, space))

    def add(self, action: Action) -> None:
        self._actions.append(action)

    def send(self, message: Message, *, as_report: bool = False) -> None:
        """A report reaches only senders, keepers and observers."""
        self._seq += 1
        self.counters.control_messages += 1
        topic = self._report_topic if as_report else self.topic
        payload = self._seal.close(topic, codec.encode(message, self._seq))
        self.add(Publish(topic, payload, retain=isinstance(message, Hello) and not as_report))

    def count_sent(self, pieces: int, size: int) -> None:
        self.counters.pieces_sent += pieces
        self.counters.bytes_sent += size

    def count_wire(self, size: int) -> None:
        self.counters.bytes_on_wire += size

    def count_received(self, frame: Frame) -> None:
        self.counters.pieces_received += 1
        self.counters.bytes_received += len(frame.payload)

    def count_pulled(self, size: int) -> None:
        self.counters.pieces_received += 1
        self.counters.bytes_received += size
        self.counters.pieces_pulled += 1
        self.counters.bytes_pulled += size

    def count_served(self, pieces: int, size: int, on_wire: int) -> None:
        self.count_sent(pieces, size)
        self.count_wire(on_wire)
        self.counters.pieces_served += pieces
        self.counters.bytes_served += size

    def count_recovered(self, pieces: int) -> None:
        self.counters.pieces_recovered += pieces

    def count_repair_datagrams(self, count: int) -> None:
        self.counters.repair_datagrams_sent += count

    def count_relayed(self, rows: int) -> None:
        self.counters.pieces_relayed += rows

    def count_fallback(self) -> None:
        self.counters.served_over_mqtt = True

    def send_datagrams(self, payloads: list[bytes]) -> None:
        self.counters.datagrams_sent += len(payloads)
        self.add(Multicast(payloads))

    def send_to_all(self, frame: Frame) -> None:
        self._publish_frame(self._topics.data, frame)

    def send_to(self, address: Address, frame: Frame) -> None:
        self._publish_frame(self._topics.to(address), frame)

    def withdraw(self, address: Address) -> None:
        """Clear an agent's retained announcement, which tells everyone that it is gone."""
        self.counters.control_messages += 1
        self.add(Publish(self._topics.of(address), b"", retain=True))

    def drain(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def _publish_frame(self, topic: str, frame: Frame) -> None:
        payload = self._seal.close(topic, frames.encode(frame))
        self.add(Publish(topic, payload, bulk=True, paced=frame.kind is frames.FrameKind.CHUNK))
