"""The ways in which data can come: over direct connections, and by multicast."""

import asyncio
import secrets
import time
from collections.abc import Mapping
from contextlib import closing, suppress

from mergecast.agents.doctor.checks import Check
from mergecast.agents.network import LOOPBACK, Network
from mergecast.agents.roaming import likely_interfaces
from mergecast.agents.sharing.names import by_name
from mergecast.agents.sharing.scout import Scout
from mergecast.agents.udp import MulticastSocket, joined
from mergecast.broker.interfaces import is_loopback
from mergecast.broker.knocking import KNOCK_TIMEOUT
from mergecast.protocol import InputError
from mergecast.protocol.errors import MessageError, listed
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.messages.handshake import GREETING_BYTES, KEY_BYTES, Credentials, Handshake
from mergecast.protocol.messages.models import GROUPS, TRAINS, Direct, Hello, Probe
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.trains import FASTEST_RATE, TrainListener
from mergecast.protocol.wording import counted

MOST_MEMBERS_TRIED = 8
LISTENING_TIME = 4.0

_ASKING_PAUSE, _READING_PAUSE = 0.7, 0.01


async def check_direct(network: Network, hellos: Mapping[Address, Hello]) -> Check:
    offers = {peer: hello.offer for peer, hello in _keepers_first(hellos) if hello.offer}
    if not (tried := list(offers)[:MOST_MEMBERS_TRIED]):
        detail = "no member takes part in pulls, as with --rate or an earlier release"
        return Check("direct", None, detail)
    calls = (_answers(network, peer, offers[peer]) for peer in tried)
    closed = [
        peer
        for peer, is_open in zip(tried, await asyncio.gather(*calls), strict=True)
        if not is_open
    ]
    first = (closed or tried)[0]
    if not closed:
        names = listed([by_name(peer.id) for peer in tried])
        return Check("direct", True, f"this machine can pull from {names}", port=offers[first].port)
    ports = listed([f"{by_name(peer.id)} (TCP port {offers[peer].port})" for peer in closed])
    reached = len(tried) - len(closed)
    detail = f"this machine reaches {reached} of {counted(len(tried), 'member')}, but not {ports}"
    advice = (
        "if this machine has a route there, open each port, and give --port N so that it lasts. "
        "Behind NAT, add --advertise"
    )
    return Check("direct", first != tried[0], detail, advice, offers[first].port)


async def _answers(network: Network, peer: Address, offer: Direct) -> bool:
    """It hangs up after the greetings, before the member learns who has called."""

    async def greets(host: str) -> bool:
        entropy = secrets.token_bytes(KEY_BYTES)
        handshake = Handshake(Credentials("", "", None), peer, entropy, is_opener=True)
        with suppress(OSError, EOFError, MessageError):
            async with asyncio.timeout(KNOCK_TIMEOUT):
                reader, writer = await asyncio.open_connection(host, offer.port)
                with closing(writer):
                    writer.write(handshake.greeting)
                    return bool(handshake.finish(await reader.readexactly(GREETING_BYTES)))
        return False

    routes = [route for host in offer.hosts for route in network.routes(host) if offer.port]
    return any(await asyncio.gather(*map(greets, routes)))


async def check_multicast(network: Network, scout: Scout, channel: Channel) -> Check:
    assert scout.broker
    own = next((each.address for each in likely_interfaces(network, channel)), LOOPBACK)
    if own == LOOPBACK and not is_loopback(scout.broker.host):
        return Check("multicast", None, "it needs IPv4, which this machine lacks")
    port, able = channel.port, [p for p, h in _keepers_first(scout.hellos) if TRAINS in h.features]
    if not able:
        detail = f"the members run an earlier release, which cannot test UDP port {port}"
        return Check("multicast", None, detail, port=port)
    sender = scout.hellos[able[0]]
    if sender.offer and all(":" in host for host in sender.offer.hosts):
        return Check("multicast", None, f"it needs IPv4, which {by_name(able[0].id)} lacks")
    listener = TrainListener(sender.manifest or "", scout.datagram_codec)
    try:
        with joined(channel, own) as udp:
            rate = await _rate(
                udp, listener, scout, Probe(view=None, ask=(able[0].id,), trains=own)
            )
    except InputError as error:
        return Check("multicast", False, str(error), port=port)
    if not rate and listener.has_heard:
        detail = f"it gets through on UDP port {port}, but too little of a burst to be of use"
        return Check("multicast", False, detail, port=port)
    if not rate:
        advice = (
            f"if a firewall runs here, open UDP port {port}. Routers, clouds, some Wi-Fi networks "
            "and links with an MTU under 1500 do not carry this multicast at all"
        )
        detail = f"nothing arrives from {by_name(able[0].id)} at {channel}"
        return Check("multicast", False, detail, advice, port)
    speed = f"{'over' if rate == FASTEST_RATE else 'about'} {8e-6 * rate:,.0f} Mbit/s"
    loss = f", with {listener.loss}% lost" if listener.loss else ""
    detail = f"it arrives on UDP port {port} at {speed}{loss}"
    return Check("multicast", True, detail, port=port, rate=8 * rate)


async def _rate(udp: MulticastSocket, listener: TrainListener, scout: Scout, request: Probe) -> int:
    """It asks again, as a switch may be slow to add us to the group."""
    began = ask_at = time.monotonic()
    while (now := time.monotonic()) < began + LISTENING_TIME:
        if now >= ask_at:
            ask_at = now + _ASKING_PAUSE
            scout.say(request)
        payloads, times = udp.take()
        listener.receive(payloads, times or [now] * len(payloads))
        if rate := listener.rate(0, now):
            return rate
        await asyncio.sleep(_READING_PAUSE)
    return listener.rate(LISTENING_TIME, now) or 0


def check_folder(hellos: Mapping[Address, Hello]) -> Check | None:
    """None if there is no reason to doubt that all of it can be had."""
    if any(hello.role.changed for hello in hellos.values()):
        detail = "files have changed at the sharer, so this ticket may not bring all of them"
        return Check("folder", False, detail, "share it again there")
    if all(GROUPS in hello.features and not hello.role.keeps for hello in hellos.values()):
        detail = "no member that is here now is known to hold everything"
        return Check("folder", False, detail, "check that `mergecast share` still runs")
    return None


def _keepers_first(hellos: Mapping[Address, Hello]) -> list[tuple[Address, Hello]]:
    return sorted(hellos.items(), key=lambda item: (not item[1].role.keeps, item[1].role.aside))
