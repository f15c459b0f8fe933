"""Advertising and browsing by mDNS on every network, as networks come and go.

Each adapter and family has a responder of its own. So an advert holds only the addresses that
belong where it is heard, and Linux's limit of 20 groups for one socket never applies.
"""

import asyncio
import socket
import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from zeroconf import IPVersion, ServiceInfo, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.broker.interfaces import Interface
from mergecast.broker.tasks import end_tasks

PORT = 5353
MOST_RESPONDERS, MOST_ADDRESSES = 256, 32

_LOOK_PAUSE, _ASKING_PAUSE = 1.0, 20.0
_MOST_AT_ONCE, _ANSWER_MILLISECONDS = 16, 3000
_DESCRIPTORS_PER_RESPONDER = 8  # It takes two, and must leave most for other work.
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29  # Linux

Interfaces: TypeAlias = Callable[[], Sequence[Interface]]
"""Gives the addresses to use at this moment."""
Tell: TypeAlias = Callable[[str], object]
"""Is told once, with the cause, if mDNS starts on no adapter."""
_Adapter: TypeAlias = tuple[Interface, ...]
"""The addresses of one family on one adapter."""


class Advert(NamedTuple):
    name: str
    port: int
    properties: Mapping[str, str]
    hosts: Sequence[str] = ()
    """Where it was heard to be."""


async def advertise(service: str, advert: Advert, interfaces: Interfaces, tell: Tell) -> None:
    """Until cancelled. The name has to be random, as nobody is asked whether it is taken."""

    async def register(mdns: AsyncZeroconf, adapter: _Adapter) -> None:
        addresses = [each for each in adapter if not each.is_link_local] or adapter
        info = ServiceInfo(
            service,
            f"{advert.name}.{service}",
            port=advert.port,
            properties=dict(advert.properties),
            server=f"{advert.name}.local.",
            parsed_addresses=[each.address for each in addresses[:MOST_ADDRESSES]],
        )
        await (await mdns.async_register_service(info, cooperating_responders=True))
        await asyncio.Event().wait()

    await _on_each_adapter(interfaces, register, tell)


async def browse(
    service: str, prefix: str, interfaces: Interfaces, found: Callable[[Advert], object], tell: Tell
) -> None:
    """Until cancelled, report the adverts whose names have the `prefix`, each perhaps often."""

    async def listen(mdns: AsyncZeroconf, adapter: _Adapter) -> None:
        names: asyncio.Queue[str] = asyncio.Queue(_MOST_AT_ONCE)

        def note(name: str, state_change: ServiceStateChange, **_: object) -> None:
            if name.startswith(prefix) and state_change is not ServiceStateChange.Removed:
                with suppress(asyncio.QueueFull):
                    names.put_nowait(name)

        while True:  # A browser soon stops asking, and we may have slept through an announcement.
            with suppress(TimeoutError):
                async with (
                    AsyncServiceBrowser(mdns.zeroconf, service, [note]),
                    asyncio.timeout(_ASKING_PAUSE),
                ):
                    while name := await names.get():
                        if advert := await _resolve(mdns, service, name, adapter[0]):
                            found(advert)

    await _on_each_adapter(interfaces, listen, tell)


async def _resolve(
    mdns: AsyncZeroconf, service: str, name: str, heard_on: Interface
) -> Advert | None:
    info = await mdns.async_get_service_info(service, name, _ANSWER_MILLISECONDS)
    if not (info and info.port):
        return None
    hosts = [
        f"{host}%{heard_on.name}" if host.startswith("fe80:") else host
        for host in info.parsed_addresses()[:MOST_ADDRESSES]
    ]
    properties = {key: value or "" for key, value in info.decoded_properties.items()}
    return Advert(name, info.port, properties, hosts)


async def _on_each_adapter(
    interfaces: Interfaces, work: Callable[[AsyncZeroconf, _Adapter], Awaitable[None]], tell: Tell
) -> None:
    has_told = False
    most = min(MOST_RESPONDERS, raise_descriptor_limit() // _DESCRIPTORS_PER_RESPONDER)
    running: dict[_Adapter, asyncio.Task[str]] = {}
    try:
        while True:
            wanted = _adapters(interfaces())[:most]
            if not has_told and wanted and all(e in running and running[e].done() for e in wanted):
                has_told = True
                tell(f"mDNS is not available here: {running[wanted[0]].result()}")
            await end_tasks([running[each] for each in running.keys() - set(wanted)])
            # One that has failed gets another try, as its address may not have been ready.
            running = {adapter: task for adapter, task in running.items() if not task.done()}
            for adapter in (each for each in wanted if each not in running):
                running[adapter] = asyncio.create_task(_respond(adapter, work))
                await asyncio.sleep(0)
            await asyncio.sleep(_LOOK_PAUSE)
    finally:
        await end_tasks(list(running.values()))


def _adapters(interfaces: Sequence[Interface]) -> list[_Adapter]:
    """A link-local address is a last resort, for an adapter that has nothing better."""
    grouped: dict[tuple[str, bool], list[Interface]] = {}
    for each in interfaces:
        grouped.setdefault((each.name, each.is_ipv4), []).append(each)
    return [
        tuple(group)
        for (name, _), group in grouped.items()
        if not all(each.is_link_local for each in group)
        or (group[0].is_outward and (name, True) not in grouped)
    ]


async def _respond(
    adapter: _Adapter, work: Callable[[AsyncZeroconf, _Adapter], Awaitable[None]]
) -> str:
    """It returns only if it fails, with the cause."""
    first = adapter[0]
    version = IPVersion.V4Only if first.is_ipv4 else IPVersion.V6Only
    try:
        choice = first.address if first.is_ipv4 else first.index
        async with AsyncZeroconf(interfaces=[choice], ip_version=version) as mdns:
            await mdns.zeroconf.async_wait_for_start()
            for reader in mdns.zeroconf.engine.readers:
                _hear_only_own_groups(reader.sock)
            if mdns.zeroconf.engine.senders:
                await work(mdns, adapter)
    except (OSError, RuntimeError) as error:
        return f"UDP port {PORT}: {getattr(error, 'strerror', error)}"
    return f"{first} cannot multicast"


def _hear_only_own_groups(udp: socket.socket) -> None:
    """Linux would let it hear every network that any program listens on."""
    if sys.platform != "linux":
        return
    with suppress(OSError):  # Before Linux 4.20, IPv6 has no such option.
        if udp.family == socket.AF_INET:
            udp.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        else:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
