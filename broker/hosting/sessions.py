"""amqtt's sessions: who gets one, how its packets reach amqtt, and that it ends with its wire."""

import asyncio
import hmac
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from amqtt.adapters import BufferReader
from amqtt.errors import MQTTError
from amqtt.mqtt import packet_class
from amqtt.mqtt.connack import NOT_AUTHORIZED, SERVER_UNAVAILABLE, ConnackPacket
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.mqtt.packet import MQTTFixedHeader
from amqtt.mqtt.pingreq import PingReqPacket
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.mqtt.publish import PublishPacket
from amqtt.mqtt.pubrel import PubrelPacket
from amqtt.mqtt.subscribe import SubscribePacket
from amqtt.mqtt.unsubscribe import UnsubscribePacket
from amqtt.session import Session

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget
from mergecast.broker.hosting.handler import Handler
from mergecast.broker.hosting.routing import Client, RoutingBroker, client_of, has_wildcard
from mergecast.broker.hosting.wire import Wire


class BoundedBroker(RoutingBroker):
    def __init__(
        self, budget: Budget, username: str | None = None, password: str | None = None
    ) -> None:
        super().__init__(budget)
        self._username, self._password = username, password

    async def attend(self, wire: Wire, admit: Callable[[], bool]) -> None:
        """Serve a connection to its end. After a good login, `admit` says if there is space."""
        if (hello := await wire.next_packet()) is None:
            return
        handler, session = await Handler.init_from_connect(
            BufferReader(hello), wire, self.plugins_manager
        )
        if not self._has_login(session):
            await ConnackPacket.build(0, NOT_AUTHORIZED).to_stream(wire)
            return
        session.username = session.password = None
        assert session.client_id
        # The earlier user of an id goes first, so that its will cannot undo what this one says.
        while wire.is_open and (earlier := self._sessions.get(session.client_id)):
            client_of(earlier[0]).wire.abort()
            await asyncio.sleep(0)
        if not (wire.is_open and admit()):
            await ConnackPacket.build(0, SERVER_UNAVAILABLE).to_stream(wire)
            return
        await self._hold_session(wire, handler, session)

    def _has_login(self, session: Session) -> bool:
        return self._password is None or (
            _same(session.username, self._username) & _same(session.password, self._password)
        )

    async def _hold_session(
        self, wire: Wire, handler: BrokerProtocolHandler, session: Session
    ) -> None:
        assert session.client_id
        wire.keep_alive(session.keep_alive)
        session.clean_session, session.attributes["mergecast"] = True, Client(wire)
        try:
            await self._handle_client_session(
                BufferReader(b""), wire, session, handler, self._servers["default"], "default"
            )
        finally:
            await self._cleanup_session(session.client_id)
            self._kept.on_departure(wire)

    async def _authenticate(self, session: Session, _: Any) -> bool:
        """`attend` has checked the login, because amqtt would keep a session that it refuses."""
        return True

    async def _client_message_loop(
        self, client_session: Session, handler: BrokerProtocolHandler
    ) -> None:
        """One packet at a time, so that TCP holds back a fast sender and nothing overtakes."""
        last = None
        with suppress(Exception):  # amqtt's parsers raise errors of many kinds.
            while not last:
                last = await self._take_packet(client_session, handler)
        await self._handle_disconnect(client_session, handler, _settled(last))

    async def _take_packet(
        self, session: Session, handler: BrokerProtocolHandler
    ) -> DisconnectPacket | None:
        if (data := await client_of(session).wire.next_packet()) is None:
            raise ConnectionError
        header = await MQTTFixedHeader.from_stream(reader := BufferReader(data))
        assert header
        match packet := await packet_class(header).from_stream(reader, header):
            case PublishPacket():
                await handler.handle_publish(packet)
                await self._pass_on(session, handler)
            case SubscribePacket():
                await handler.handle_subscribe(packet)
                wanted = await handler.get_next_pending_subscription()
                wildcards = sum(has_wildcard(pattern) for pattern, _ in wanted.topics)
                if wildcards > limits.MAX_WILDCARDS_PER_REQUEST:
                    raise MQTTError("too many wildcards at once")
                await self._handle_subscription(session, handler, _settled(wanted))
            case UnsubscribePacket():
                await handler.handle_unsubscribe(packet)
                unwanted = await handler.get_next_pending_unsubscription()
                await self._handle_unsubscription(session, handler, _settled(unwanted))
            case PingReqPacket():
                await handler.handle_pingreq(packet)
            case PubrelPacket():
                await handler.handle_pubrel(packet)
            case DisconnectPacket():
                return packet
            case _:
                raise MQTTError("an answer to nothing that was sent")
        return None

    async def _pass_on(self, session: Session, handler: BrokerProtocolHandler) -> None:
        if not session.delivered_message_queue.empty():
            message = session.delivered_message_queue.get_nowait()
            if not await self._handle_message_delivery(session, handler, _settled(message)):
                raise MQTTError("a topic that clients may not use")


def _settled(result: object) -> asyncio.Future[Any]:
    """amqtt's steps take their input as a finished future."""
    future = asyncio.get_running_loop().create_future()
    future.set_result(result)
    return future


def _same(given: str | None, wanted: str | None) -> bool:
    return hmac.compare_digest((given or "").encode(), (wanted or "").encode())
