"""`broker`."""

import asyncio
from contextlib import AsyncExitStack
from typing import Annotated

from mergecast.broker import embedded_broker
from mergecast.broker.address import parse_listen
from mergecast.broker.interfaces import NO_NETWORK, is_a_host, is_offline, is_own, own_interfaces
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.login import Password, User
from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal

_LOOK_PAUSE = 0.5


def broker(
    listen: Annotated[str, option("--listen", "Where to listen.", "HOST:PORT")] = "127.0.0.1:1883",
    user: User = None,
    password: Password = None,
    allow_anonymous: Annotated[
        bool, option("--allow-anonymous", "Let anyone on the network in, without a password.")
    ] = False,
    tls_cert: Annotated[str | None, option("--tls-cert", "Serve mqtts:// with it.", "FILE")] = None,
    tls_key: Annotated[str | None, option("--tls-key", "The certificate's key.", "FILE")] = None,
    advertise: Annotated[bool, option("--advertise", "Let --broker auto find it by mDNS.")] = False,
) -> None:
    """Run the embedded MQTT broker until Ctrl-C."""
    terminal = Terminal()
    host, port = parse_listen(listen)
    running = embedded_broker(
        host,
        port,
        username=user,
        password=password,
        allow_anonymous=allow_anonymous,
        tls_cert=tls_cert,
        tls_key=tls_key,
    )

    async def serve() -> None:
        await _wait_for_network(host, terminal)
        async with running as address, AsyncExitStack() as extras:
            if advertise:
                from mergecast.broker.discovery import advertised  # slow to import

                await extras.enter_async_context(advertised(address, terminal.note))
            suffix = ", advertised by mDNS" if advertise else ""
            terminal.say(f"listening on {address}{suffix}", "bold green")
            await asyncio.Event().wait()

    run_until_stopped(serve(), stopping_is_success=True)


async def _wait_for_network(host: str, terminal: Terminal) -> None:
    """At boot, the address to listen on may be yet to come."""

    def must_wait() -> bool:
        return is_a_host(host) and not is_own(host) and is_offline(own_interfaces())

    if must_wait():
        terminal.note(NO_NETWORK)
    while must_wait():  # noqa: ASYNC110
        await asyncio.sleep(_LOOK_PAUSE)
