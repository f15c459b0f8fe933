"""amqtt's subscriptions and retained messages, with bounds and with a cheap delivery."""

import sys
from dataclasses import dataclass, field
from typing import cast

from amqtt.broker import Broker
from amqtt.errors import MQTTError
from amqtt.mqtt.publish import PublishPacket
from amqtt.session import Session

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget
from mergecast.broker.hosting.outbox import Parcel
from mergecast.broker.hosting.retained import Retained
from mergecast.broker.hosting.wire import Wire

_REFUSED = 0x80
_SUBSCRIPTION_BYTES = 320


@dataclass
class Client:
    """What we keep beside amqtt's session."""

    wire: Wire
    filters: set[str] = field(default_factory=set)


def client_of(session: Session) -> Client:
    return cast("Client", session.attributes["mergecast"])


def has_wildcard(pattern: str) -> bool:
    return "+" in pattern or "#" in pattern


class RoutingBroker(Broker):
    """Everything is delivered at QoS 0, so that one packet serves all its recipients.

    That loses nothing: MQTT repeats a message only to a session that outlives its connection.
    """

    def __init__(self, budget: Budget) -> None:
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": {}})
        self.budget = budget
        self._kept = Retained()
        self._wildcards: set[str] = set()
        self._subscription_bytes = 0

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        pattern, filters = subscription[0], client_of(session).filters
        if pattern in filters:
            return 0
        if len(filters) >= limits.MAX_FILTERS_PER_CLIENT or not self._has_space_for(pattern):
            return _REFUSED
        if await super().add_subscription((pattern, 0), session) == _REFUSED:
            return _REFUSED
        filters.add(pattern)
        self._subscription_bytes += _cost_of(pattern)
        if has_wildcard(pattern):
            self._wildcards.add(pattern)
        return 0

    def _has_space_for(self, pattern: str) -> bool:
        is_new_wildcard = has_wildcard(pattern) and pattern not in self._wildcards
        return (
            0 < len(pattern) <= limits.MAX_TOPIC_LENGTH
            and self._subscription_bytes + _cost_of(pattern) <= limits.MAX_SUBSCRIPTION_BYTES
            and len(self._wildcards) + is_new_wildcard <= limits.MAX_WILDCARDS
        )

    def _del_subscription(self, a_filter: str, session: Session) -> int:
        client = client_of(session)
        if a_filter not in client.filters:
            return 0
        client.filters.remove(a_filter)
        if len(client.filters).bit_count() == 1:
            client.filters = set(client.filters)  # A set does not shrink by itself.
        self._subscription_bytes -= _cost_of(a_filter)
        super()._del_subscription(a_filter, session)
        if not self._subscriptions[a_filter]:
            del self._subscriptions[a_filter]
            self._wildcards.discard(a_filter)
        return 1

    async def _del_all_subscriptions(self, session: Session) -> None:
        for pattern in list(client_of(session).filters):
            self._del_subscription(pattern, session)

    async def _broadcast_message(
        self,
        session: Session | None,
        topic: str | None,
        data: bytes | bytearray | None,
        force_qos: int | None = None,
    ) -> None:
        if not topic or len(topic) > limits.MAX_TOPIC_LENGTH or has_wildcard(topic):
            raise MQTTError("not a topic")
        patterns = [topic, *(each for each in self._wildcards if self._matches(topic, each))]
        wires = {
            client_of(subscriber).wire
            for pattern in patterns
            for subscriber, _ in self._subscriptions.get(pattern, ())
        }
        if wires:
            parcel = _parcel_of(topic, data or b"", retain=False)
            for wire in wires:
                wire.send(parcel)
            self.budget.enforce()

    async def retain_message(
        self,
        source_session: Session | None,
        topic_name: str | None,
        data: bytes | bytearray | None,
        qos: int | None = None,
    ) -> None:
        assert topic_name
        if data:
            publisher = source_session and client_of(source_session).wire
            self._kept.keep(topic_name, _parcel_of(topic_name, data, retain=True), publisher)
        else:
            self._kept.remove(topic_name)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        pattern, client, parcels = subscription[0], client_of(session), self._kept.parcels
        # amqtt also calls this at a login, for the filters of all other clients.
        if pattern not in client.filters or not client.wire.is_open:
            return
        if has_wildcard(pattern):
            for topic, parcel in parcels.items():
                if self._matches(topic, pattern):
                    client.wire.send(parcel)
        elif pattern in parcels:
            client.wire.send(parcels[pattern])
        self.budget.enforce()


def _cost_of(pattern: str) -> int:
    return _SUBSCRIPTION_BYTES + sys.getsizeof(pattern)


def _parcel_of(topic: str, data: bytes | bytearray, *, retain: bool) -> Parcel:
    packet = PublishPacket.build(topic, bytes(data), None, False, 0, retain)
    return Parcel(bytes(packet.to_bytes()))
