"""Finding a broker by mDNS. Nothing here runs unless the user asks for it."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from mergecast.broker import mdns
from mergecast.broker.address import BrokerAddress, DiscoveredAddress
from mergecast.broker.errors import BrokerError, BrokerSettingError
from mergecast.broker.interfaces import (
    NO_NETWORK,
    Interface,
    addresses_of,
    is_loopback,
    is_offline,
    own_interfaces,
)
from mergecast.broker.tasks import in_background

SERVICE = "_mergecast._tcp.local."
ADVICE = (
    "Check that `mergecast broker --listen 0.0.0.0:1883 --advertise` runs on this subnet and that "
    f"no firewall blocks UDP port {mdns.PORT}, or name the broker with --broker mqtt://HOST:PORT"
)
LONGEST_SEARCH = 30.0
"""Seconds. The time without a network does not count."""

_RIVALS_WAIT = 1.0
_ANSWER_TIMEOUT = 3.0
_MOST_BROKERS = 8


@asynccontextmanager
async def advertised(address: BrokerAddress, tell: Callable[[str], None]) -> AsyncIterator[None]:
    interfaces = await _listening_interfaces(address.host)
    if is_offline(own_interfaces()):
        tell(NO_NETWORK)
    elif not any(each.is_outward for each in interfaces()) and address.host == "0.0.0.0":
        tell(f"this machine has only IPv6, which needs --listen '[::]:{address.port}'")
    is_wildcard = address.host in ("0.0.0.0", "::")
    properties = {"tls": str(int(address.tls)), "wildcard": str(int(is_wildcard))}
    advert = mdns.Advert(f"mergecast-{secrets.token_hex(4)}", address.port, properties)
    async with in_background(mdns.advertise(SERVICE, advert, interfaces, tell)):
        yield


async def discover(timeout: float, tell: Callable[[str], None], name: str = "") -> BrokerAddress:
    """The one broker that is advertised, under that `name` if there is one, and reachable."""
    adverts: dict[str, mdns.Advert] = {}

    def note(advert: mdns.Advert) -> None:
        """Each network has its own addresses under the one name."""
        known = adverts.get(advert.name)
        if known or len(adverts) < _MOST_BROKERS:
            hosts = dict.fromkeys((*advert.hosts, *(known.hosts if known else ())))
            adverts[advert.name] = advert._replace(hosts=list(hosts)[: mdns.MOST_RESPONDERS])

    if is_offline(own_interfaces()):
        tell(NO_NETWORK)
    began = searching_since = time.monotonic()
    async with in_background(mdns.browse(SERVICE, name, own_interfaces, note, tell)):
        while time.monotonic() < min(began + timeout, searching_since + LONGEST_SEARCH):
            await asyncio.sleep(_RIVALS_WAIT)
            if is_offline(own := own_interfaces()):
                searching_since = time.monotonic()
            reached = await asyncio.gather(*(_reach(each, own) for each in list(adverts.values())))
            if found := {address for address in reached if address}:
                return _the_only(found)
    seconds = round(time.monotonic() - began)
    cause = "This machine is on no network" if is_offline(own_interfaces()) else ADVICE
    raise BrokerError(f"found no broker by mDNS in {seconds} s. {cause}")


def _the_only(found: set[BrokerAddress]) -> BrokerAddress:
    if len(found) > 1:  # agents that each picked one would never meet
        choices = ", ".join(sorted(map(str, found)))
        raise BrokerSettingError(f"several brokers are advertised; pass one as --broker: {choices}")
    return found.pop()


async def _reach(advert: mdns.Advert, own: list[Interface]) -> BrokerAddress | None:
    """Only some of a host's addresses may be reachable from here."""

    async def accepts(host: str) -> bool:
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT):
                (await asyncio.open_connection(host, advert.port))[1].close()
        except OSError:
            return False
        return True

    hosts = _likeliest_first(advert, own)[: mdns.MOST_ADDRESSES]
    attempts = [asyncio.create_task(accepts(host)) for host in hosts]
    try:
        for host, attempt in zip(hosts, attempts, strict=True):
            if await attempt:
                tls = advert.properties.get("tls") == "1"
                return DiscoveredAddress(host, advert.port, tls, advert=advert.name)
    finally:
        for attempt in attempts:
            attempt.cancel()
    return None


def _likeliest_first(advert: mdns.Advert, own: list[Interface]) -> list[str]:
    """Addresses on our real networks, then those beyond a router, then those on our bridges."""
    hosts = advert.hosts
    ours = {each.address for each in own if each.address in hosts}
    is_here = ours == set(hosts) or any(each.is_outward and each.address in ours for each in own)
    if not is_here:  # many hosts have 172.17.0.1, and here it would lead to this one
        hosts = [host for host in hosts if host not in ours]
    elif advert.properties.get("wildcard") == "1":
        # Each adapter is heard from on its own, and a bridge may be sooner than the real network.
        outward = (each for each in own if each.is_outward and not each.is_link_local)
        hosts = list({*hosts, *(each.address for each in outward)})

    def rank(host: str) -> tuple[int, int, str]:
        for position, interface in enumerate(own):
            if interface.is_beside(host):
                return (0 if interface.is_outward else 2), position, host
        return 1, 0, host

    return sorted(hosts, key=rank)


async def _listening_interfaces(host: str) -> mdns.Interfaces:
    addresses = set(await asyncio.to_thread(addresses_of, host))
    if all(map(is_loopback, addresses)):
        raise BrokerSettingError(
            "--advertise needs an address that others can reach, such as --listen 0.0.0.0:1883"
        )

    def is_listening(each: Interface) -> bool:
        wildcard = "0.0.0.0" if each.is_ipv4 else "::"
        return not each.is_loopback and bool({wildcard, each.address} & addresses)

    return lambda: list(filter(is_listening, own_interfaces()))
