"""amqtt's handler of one client's packets, without the tasks and queues that have no bound."""

from typing import Any

from amqtt.errors import MQTTError
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.mqtt.pubcomp import PubcompPacket
from amqtt.mqtt.pubrec import PubrecPacket
from amqtt.mqtt.pubrel import PubrelPacket
from amqtt.session import IncomingApplicationMessage, OutgoingApplicationMessage

from mergecast.broker.hosting import limits


class Handler(BrokerProtocolHandler):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._unreleased: set[int] = set()

    async def start(self) -> None:
        """amqtt's reader would start a task for each packet, as fast as they come."""

    async def _handle_qos2_message_flow(
        self, app_message: IncomingApplicationMessage | OutgoingApplicationMessage
    ) -> None:
        """MQTT allows passing the message on at once, so only its number waits for the release."""
        assert self.session
        assert app_message.packet_id is not None
        if app_message.packet_id not in self._unreleased:
            if len(self._unreleased) >= limits.MAX_UNRELEASED:
                raise MQTTError("too many messages wait for their release")
            self._unreleased.add(app_message.packet_id)
            self.session.delivered_message_queue.put_nowait(app_message)
        await self._send_packet(PubrecPacket.build(app_message.packet_id))

    async def handle_pubrel(self, pubrel: PubrelPacket) -> None:
        self._unreleased.discard(pubrel.packet_id)
        await self._send_packet(PubcompPacket.build(pubrel.packet_id))
