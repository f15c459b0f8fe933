"""Finding a broker by mDNS. Nothing here runs unless the user asks for it."""

import asyncio
import ipaddress
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from zeroconf import IPVersion, ServiceInfo, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

from mergecast.broker.address import BrokerAddress
from mergecast.broker.errors import BrokerError, BrokerSettingError
from mergecast.broker.interfaces import Interface, own_interfaces

SERVICE = "_mergecast._tcp.local."
ADVICE = (
    "Check that `mergecast broker --listen 0.0.0.0:1883 --advertise` runs on this subnet and that "
    "no firewall blocks UDP port 5353, or name the broker with --broker mqtt://HOST:PORT"
)

_RIVALS_WAIT = 1.0
_ANSWER_TIMEOUT = 3.0
_MOST_BROKERS = 8
_MOST_ADDRESSES = 32
"""Of one host, the likeliest first. So many fit one mDNS packet, and so arrive together."""


@asynccontextmanager
async def advertised(address: BrokerAddress) -> AsyncIterator[None]:
    hosts = _own_addresses(address.host)
    name = f"mergecast-{secrets.token_hex(4)}"
    info = ServiceInfo(
        SERVICE,
        f"{name}.{SERVICE}",
        port=address.port,
        properties={"tls": str(int(address.tls))},
        server=f"{name}.local.",
        parsed_addresses=hosts,
    )
    async with _responder(hosts) as mdns:
        await mdns.async_register_service(info)
        yield


async def discover(timeout: float) -> BrokerAddress:
    """The one broker that is advertised and reachable."""
    names: set[str] = set()

    def note(name: str, state_change: ServiceStateChange, **_: object) -> None:
        if state_change is ServiceStateChange.Removed:
            names.discard(name)
        elif len(names) < _MOST_BROKERS:
            names.add(name)

    own = own_interfaces()
    listening_on = [each.address for each in own]
    async with (
        _responder(listening_on) as mdns,
        AsyncServiceBrowser(mdns.zeroconf, SERVICE, [note]),
    ):
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while True:
                    await asyncio.sleep(_RIVALS_WAIT)
                    reached = await asyncio.gather(
                        *(_reach(mdns, name, own) for name in list(names))
                    )
                    if found := [address for address in reached if address]:
                        return _the_only(found)
    raise BrokerError(f"found no broker by mDNS in {timeout:g} s. {ADVICE}")


def _the_only(found: list[BrokerAddress]) -> BrokerAddress:
    if len(found) > 1:  # agents that each picked one would never meet
        choices = ", ".join(sorted(map(str, found)))
        raise BrokerSettingError(f"several brokers are advertised; pass one as --broker: {choices}")
    return found[0]


def _responder(interfaces: list[str]) -> AsyncZeroconf:
    """The order counts: Linux lets a socket join a group on 20 interfaces, and refuses the rest."""
    try:
        return AsyncZeroconf(interfaces=interfaces)
    except (OSError, RuntimeError) as error:
        raise BrokerError(f"mDNS is not available here ({error}). {ADVICE}") from error


async def _reach(mdns: AsyncZeroconf, name: str, own: list[Interface]) -> BrokerAddress | None:
    """A host advertises all of its addresses, and only some may be reachable from here."""
    info = await mdns.async_get_service_info(SERVICE, name, int(1000 * _ANSWER_TIMEOUT))
    if not info or not (port := info.port):
        return None

    async def accepts(host: str) -> bool:
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT):
                (await asyncio.open_connection(host, port))[1].close()
        except OSError:
            return False
        return True

    hosts = _likeliest_first(info.parsed_addresses(IPVersion.V4Only), own)[:_MOST_ADDRESSES]
    attempts = [asyncio.create_task(accepts(host)) for host in hosts]
    try:
        for host, attempt in zip(hosts, attempts, strict=True):
            if await attempt:
                return BrokerAddress(host, port, tls=info.properties.get(b"tls") == b"1")
    finally:
        for attempt in attempts:
            attempt.cancel()
    return None


def _likeliest_first(hosts: list[str], own: list[Interface]) -> list[str]:
    """Addresses on our real networks, then those beyond a router, then those on our bridges."""
    ours = {each.address for each in own if each.address in hosts}
    is_here = ours == set(hosts) or any(each.is_outward and each.address in ours for each in own)
    if not is_here:  # many hosts have 172.17.0.1, and here it would lead to this one
        hosts = [host for host in hosts if host not in ours]

    def rank(host: str) -> tuple[int, int, str]:
        for place, interface in enumerate(own):
            if interface.is_beside(host):
                return (0 if interface.is_outward else 2), place, host
        return 1, 0, host

    return sorted(hosts, key=rank)


def _own_addresses(listening_on: str) -> list[str]:
    if listening_on == "0.0.0.0":
        hosts = list(dict.fromkeys(each.address for each in own_interfaces()))
    else:
        try:
            hosts = [socket.gethostbyname(listening_on)]
        except OSError:
            hosts = []
    if not (hosts := [host for host in hosts if not ipaddress.ip_address(host).is_loopback]):
        raise BrokerSettingError(
            "--advertise needs an IPv4 address that others can reach, such as --listen 0.0.0.0:1883"
        )
    return hosts[:_MOST_ADDRESSES]
