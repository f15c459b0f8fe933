"""One MQTT connection. This is the only module that uses aiomqtt."""

import asyncio
import logging
import math
import secrets
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeAlias, TypeVar

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from mergecast.broker.address import BrokerAddress
from mergecast.broker.errors import BrokerError, BrokerSettingError, HungUpError
from mergecast.broker.traits import ORDINARY, Traits

Receiver: TypeAlias = Callable[[str, bytes, bool], None]
"""Called on the event loop with each message's topic, payload and retain flag."""

CONNECT_TIMEOUT = 10.0
ACKNOWLEDGE_TIMEOUT = 60.0
CLOSE_TIMEOUT = 3.0

_Result = TypeVar("_Result")

_BURST = 64
_ID_REFUSALS = (2, 133)  # Mosquitto also says this of a keep-alive that is too long
_LOGIN_REFUSALS = (4, 5, 134, 135)  # bad credentials, not authorized: in MQTT 3.1.1 and 5
_HUNG_UP = "it hung up, and may be starting or at its max_connections"
_LOGGER = logging.getLogger("mergecast.mqtt")
_LOGGER.addHandler(logging.NullHandler())


class Connection:
    def __init__(self, client: aiomqtt.Client, will_topic: str | None, traits: Traits) -> None:
        self.needs_will = False
        """Something of ours is retained at the will's topic."""
        self._client = client
        self._will_topic = will_topic
        self._traits = traits

    async def publish(
        self,
        topic: str,
        payload: bytes,
        retain: bool = False,
        *,
        timeout: float = ACKNOWLEDGE_TIMEOUT,
    ) -> None:
        """Publish and wait for the broker's acknowledgement, unless it only has QoS 0."""
        is_on_will = retain and topic == self._will_topic
        self.needs_will |= is_on_will and bool(payload)
        try:
            qos, retain = self._traits.qos, retain and self._traits.allows_retain
            await self._client.publish(topic, payload, qos, retain, timeout=timeout)
            self.needs_will &= not is_on_will or bool(payload)
        except aiomqtt.MqttError as error:
            raise self._failure("publish", error) from error

    async def subscribe(self, filters: Sequence[str], timeout: float = ACKNOWLEDGE_TIMEOUT) -> None:
        try:
            requests = [(pattern, self._traits.qos) for pattern in filters]
            answers = await self.unless_lost(self._client.subscribe(requests, timeout=timeout))
        except aiomqtt.MqttError as error:
            raise self._failure("subscribe", error) from error
        for pattern, answer in zip(filters, answers, strict=False):
            if getattr(answer, "value", answer) not in (0, 1, 2):  # aiomqtt does not look
                raise BrokerSettingError(
                    f"the broker does not allow subscribing to {pattern}: "
                    "see its access rules, and whether it allows wildcards"
                )

    async def unsubscribe(self, pattern: str, timeout: float = math.inf) -> None:
        try:
            await self.unless_lost(self._client.unsubscribe(pattern, timeout=timeout))
        except aiomqtt.MqttError as error:
            raise self._failure("unsubscribe", error) from error

    async def round_trip(self, topic: str) -> None:
        """Wait until the broker has read all that was sent, by a request that changes nothing."""
        await self.unsubscribe(f"{topic}-", ACKNOWLEDGE_TIMEOUT)

    def is_receiving(self) -> bool:
        """Whether a packet has arrived in part."""
        return bool(self._client._client._in_packet["command"])

    async def unless_lost(self, request: Awaitable[_Result]) -> _Result:
        """aiomqtt goes on waiting for an answer when the connection has ended."""
        answer = asyncio.ensure_future(request)
        try:
            either: list[asyncio.Future[Any]] = [answer, self._client._disconnected]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if answer.done():
                return answer.result()
            raise HungUpError("the connection was closed")
        finally:
            answer.cancel()
            await asyncio.gather(answer, return_exceptions=True)

    async def wait_until_lost(self) -> None:
        """Raise `BrokerError` when the connection ends."""
        await asyncio.wait([self._client._disconnected])
        raise HungUpError("the connection was closed")

    def _failure(self, verb: str, error: aiomqtt.MqttError) -> BrokerError:
        kind = HungUpError if self._client._disconnected.done() else BrokerError
        return kind(f"could not {verb}: {error}")


@asynccontextmanager
async def connect(
    address: BrokerAddress,
    receiver: Receiver,
    *,
    will_topic: str | None = None,
    traits: Traits = ORDINARY,
) -> AsyncIterator[Connection]:
    """Connect once. However that ends, the broker keeps nothing retained at `will_topic`."""
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        identifier=f"mergecast{secrets.token_hex(7)}",  # a reused one would deafen its first user
        logger=_LOGGER,
        will=aiomqtt.Will(will_topic, b"", traits.qos, traits.allows_retain)
        if will_topic
        else None,
        timeout=CONNECT_TIMEOUT,
        keepalive=traits.keep_alive,
        max_inflight_messages=0,  # no limit here, as `Sender` has its own
        tls_context=address.tls_context(),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = sys.maxsize
    # aiomqtt's queue is unbounded and slow, and it fails at a topic in which RabbitMQ has put "+".
    client._client.on_message = lambda _, __, message: receiver(
        message.topic, bytes(message.payload), bool(message.retain)
    )
    _read_in_bursts(client)
    _watch_only_open_sockets(client)
    _notice_hang_up(client)
    connection = Connection(client, will_topic, traits)
    try:
        await _open(client, address)
        yield connection
    finally:
        await _close(client, cleanly=not connection.needs_will)


def _watch_only_open_sockets(client: aiomqtt.Client) -> None:
    """aiomqtt starts watching for writes a turn late, and fails if the socket is closed then."""
    loop = asyncio.get_running_loop()

    def write() -> None:
        try:
            client._client.loop_write()
        except Exception as error:
            if not client._disconnected.done():
                client._disconnected.set_exception(error)

    def watch(open_socket: Any) -> None:
        if open_socket.fileno() != -1:
            loop.add_writer(open_socket.fileno(), write)

    def on_wish_to_write(_: object, __: object, open_socket: Any) -> None:
        loop.call_soon_threadsafe(watch, open_socket)

    client._client.on_socket_register_write = on_wish_to_write


def _read_in_bursts(client: aiomqtt.Client) -> None:
    """aiomqtt reads one packet for each turn of the event loop. Take what is waiting instead."""
    read_one = client._client.loop_read

    def read_burst(max_packets: int = 1) -> Any:
        client._client._ping_t = 0  # any data shows life, and a ping's answer may be far behind it
        for _ in range(_BURST):
            result, open_socket = read_one(max_packets), client._client.socket()
            if result or not isinstance(open_socket, socket.socket) or not _has_data(open_socket):
                break
        return result

    client._client.loop_read = read_burst  # type: ignore[method-assign]


def _notice_hang_up(client: aiomqtt.Client) -> None:
    """aiomqtt sits out its timeout when the broker closes the connection in the handshake."""
    pass_on, handshake = client._client.on_disconnect, client._connected
    assert pass_on

    def on_disconnect(*arguments: Any) -> None:
        if handshake.done():
            pass_on(*arguments)
        else:
            handshake.set_exception(aiomqtt.MqttError(_HUNG_UP))
            handshake.exception()

    client._client.on_disconnect = on_disconnect


def _has_data(open_socket: socket.socket) -> bool:
    try:
        return bool(socket.socket.recv(open_socket, 1, socket.MSG_PEEK))  # beneath any TLS
    except OSError:
        return False


async def _open(client: aiomqtt.Client, address: BrokerAddress) -> None:
    opening, lost = asyncio.ensure_future(client.__aenter__()), client._disconnected
    try:
        await asyncio.wait([opening])  # from Python 3.14, `shield` would log its failure
        opening.result()
        client._disconnected = lost  # aiomqtt forgets a hang-up that came right after the welcome.
    except asyncio.CancelledError:
        # A thread is opening the socket and cannot be stopped, so fail the handshake and wait.
        if not client._connected.done():
            client._connected.set_exception(aiomqtt.MqttError("cancelled"))
            client._connected.exception()
        await asyncio.gather(opening, return_exceptions=True)
        raise
    except aiomqtt.MqttError as error:
        if isinstance(error, MqttConnectError) and error.rc in _LOGIN_REFUSALS:
            problem = "refused the user or password" if address.username else "needs a login"
            raise BrokerSettingError(f"{address} {problem}") from None
        if "CERTIFICATE_VERIFY_FAILED" in str(error):  # aiomqtt keeps only the error's text
            cause = str(error).partition("verify failed: ")[2].partition(" (_ssl")[0]
            raise BrokerSettingError(f"{address} has an untrusted certificate: {cause}") from None
        if isinstance(error, MqttConnectError) and error.rc in _ID_REFUSALS:
            setting = "refuses our client id, or any keep-alive: see its max_keepalive"
            raise HungUpError(str(error), setting) from error
        kind = HungUpError if str(error) == _HUNG_UP else BrokerError
        raise kind(f"{error}{_scheme_advice(str(error), address.tls)}") from error


def _scheme_advice(error: str, tls: bool) -> str:
    if tls:
        return "; if that port has no TLS, use mqtt://" if "_ssl.c" in error else ""
    is_open_but_mute = error in ("Operation timed out", _HUNG_UP)
    return "; if that port has TLS, use mqtts://" if is_open_but_mute else ""


async def _close(client: aiomqtt.Client, *, cleanly: bool) -> None:
    # aiomqtt leaves the socket open after a failed handshake or on a dead link, and logs
    # a disconnection that nobody collected. Neither can be reached through its public interface.
    if cleanly and client._lock.locked() and client._connected.done():
        with suppress(aiomqtt.MqttError, OSError, TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await client.__aexit__(None, None, None)
    client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()
