"""Advertising and finding the brokers of one share by mDNS.

They have a service type of their own, so `--broker auto` never meets them. Where mDNS is not
available, both functions do nothing: a share has other ways to meet.
"""

import asyncio
import secrets
import socket
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from zeroconf import IPVersion, ServiceInfo, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

SERVICE = "_mergecast-share._tcp.local."

_MOST_AT_ONCE = 16
_MOST_ADDRESSES = 4
_ANSWER_MILLISECONDS = 3000
_IP_MULTICAST_ALL = 49  # Linux


async def advertise(swarm: str, hosts: Sequence[str], port: int, *, is_sharer: bool) -> None:
    """Until cancelled."""
    name = f"{swarm}-{secrets.token_hex(4)}"
    info = ServiceInfo(
        SERVICE,
        f"{name}.{SERVICE}",
        port=port,
        properties={"sharer": str(int(is_sharer))},
        server=f"{name}.local.",
        parsed_addresses=list(hosts),
    )
    with suppress(OSError, RuntimeError):
        async with _responder(hosts) as mdns:
            # The name is random, so there is no need to spend a second asking whose it is.
            await (await mdns.async_register_service(info, cooperating_responders=True))
            await asyncio.Event().wait()


async def browse(
    swarm: str, interfaces: Sequence[str], found: Callable[[str, int, bool], None]
) -> None:
    """Until cancelled, call `found` with each host and port, and whether it is the sharer's."""
    names: asyncio.Queue[str] = asyncio.Queue(_MOST_AT_ONCE)

    def note(name: str, state_change: ServiceStateChange, **_: object) -> None:
        if name.startswith(f"{swarm}-") and state_change is not ServiceStateChange.Removed:
            with suppress(asyncio.QueueFull):
                names.put_nowait(name)

    with suppress(OSError, RuntimeError):
        async with (
            _responder(interfaces) as mdns,
            AsyncServiceBrowser(mdns.zeroconf, SERVICE, [note]),
        ):
            while name := await names.get():
                info = await mdns.async_get_service_info(SERVICE, name, _ANSWER_MILLISECONDS)
                if info and info.port:
                    for host in info.parsed_addresses(IPVersion.V4Only)[:_MOST_ADDRESSES]:
                        found(host, info.port, info.properties.get(b"sharer") == b"1")


@asynccontextmanager
async def _responder(interfaces: Sequence[str]) -> AsyncIterator[AsyncZeroconf]:
    async with AsyncZeroconf(interfaces=list(interfaces)) as mdns:
        await mdns.zeroconf.async_wait_for_start()
        if sys.platform == "linux":  # It would hear every network that any program listens on.
            for reader in mdns.zeroconf.engine.readers:
                reader.sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        yield mdns
