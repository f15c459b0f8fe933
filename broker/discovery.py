"""Finding a broker by mDNS. Nothing here runs unless the user asks for it."""

import asyncio
import ipaddress
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import ifaddr
from zeroconf import IPVersion, ServiceInfo, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

from mergecast.broker.address import BrokerAddress
from mergecast.broker.errors import BrokerError, BrokerSettingError

SERVICE = "_mergecast._tcp.local."
ADVICE = (
    "Check that `mergecast broker --listen 0.0.0.0:1883 --advertise` runs on this subnet and that "
    "no firewall blocks UDP port 5353, or name the broker with --broker mqtt://HOST:PORT"
)

_RIVALS_WAIT = 1.0
_ANSWER_TIMEOUT = 3.0
_MOST_CONSIDERED = 8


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
        elif len(names) < _MOST_CONSIDERED:
            names.add(name)

    async with _responder(None) as mdns, AsyncServiceBrowser(mdns.zeroconf, SERVICE, [note]):
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while True:
                    await asyncio.sleep(_RIVALS_WAIT)
                    reached = await asyncio.gather(*(_reach(mdns, name) for name in list(names)))
                    if found := [address for address in reached if address]:
                        return _the_only(found)
    raise BrokerError(f"found no broker by mDNS in {timeout:g} s. {ADVICE}")


def _the_only(found: list[BrokerAddress]) -> BrokerAddress:
    if len(found) > 1:  # agents that each picked one would never meet
        choices = ", ".join(sorted(map(str, found)))
        raise BrokerSettingError(f"several brokers are advertised; pass one as --broker: {choices}")
    return found[0]


def _responder(interfaces: list[str] | None) -> AsyncZeroconf:
    try:
        return AsyncZeroconf(interfaces=interfaces) if interfaces else AsyncZeroconf()
    except (OSError, RuntimeError) as error:
        raise BrokerError(f"mDNS is not available here ({error}). {ADVICE}") from error


async def _reach(mdns: AsyncZeroconf, name: str) -> BrokerAddress | None:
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

    hosts = info.parsed_addresses(IPVersion.V4Only)[:_MOST_CONSIDERED]
    for host, accepted in zip(hosts, await asyncio.gather(*map(accepts, hosts)), strict=True):
        if accepted:
            return BrokerAddress(host, port, tls=info.properties.get(b"tls") == b"1")
    return None


def _own_addresses(listening_on: str) -> list[str]:
    if listening_on == "0.0.0.0":
        everything = [ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips]
        hosts = [host for host in everything if isinstance(host, str)]
    else:
        try:
            hosts = [socket.gethostbyname(listening_on)]
        except OSError:
            hosts = []
    if not (hosts := [host for host in hosts if not ipaddress.ip_address(host).is_loopback]):
        raise BrokerSettingError(
            "--advertise needs an IPv4 address that others can reach, such as --listen 0.0.0.0:1883"
        )
    return hosts
