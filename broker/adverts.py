"""Advertising and finding the brokers of one share by mDNS.

They have a service type of their own, so `--broker auto` never meets them. Where mDNS is not
available, both functions do nothing: a share has other ways to meet.
"""

import secrets
from collections.abc import Callable

from mergecast.broker import mdns

SERVICE = "_mergecast-share._tcp.local."

_MOST_ADDRESSES = 4


async def advertise(swarm: str, interfaces: mdns.Interfaces, port: int, *, is_sharer: bool) -> None:
    """Until cancelled."""
    advert = mdns.Advert(f"{swarm}-{secrets.token_hex(4)}", port, {"sharer": str(int(is_sharer))})
    await mdns.advertise(SERVICE, advert, interfaces, lambda _: None)


async def browse(
    swarm: str,
    interfaces: mdns.Interfaces,
    found: Callable[[str, int, bool], None],
    tell: mdns.Tell = lambda _: None,
) -> None:
    """Until cancelled, call `found` with each host and port, and whether it is the sharer's."""

    def note(advert: mdns.Advert) -> None:
        for host in advert.hosts[:_MOST_ADDRESSES]:
            found(host, advert.port, advert.properties.get("sharer") == "1")

    await mdns.browse(SERVICE, f"{swarm}-", interfaces, note, tell)
