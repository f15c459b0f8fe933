"""Starting and stopping the embedded broker, which runs in a child process."""

import asyncio
import json
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import replace

from mergecast.broker.address import BrokerAddress, check_login
from mergecast.broker.errors import BrokerError, BrokerSettingError
from mergecast.broker.interfaces import is_loopback
from mergecast.broker.processes import Child, child_process

START_TIMEOUT = 60.0


@asynccontextmanager
async def embedded_broker(
    host: str = "127.0.0.1",
    port: int = 0,
    *,
    username: str | None = None,
    password: str | None = None,
    allow_anonymous: bool = False,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> AsyncIterator[BrokerAddress]:
    """Run a broker for the length of the block, by default on a free loopback port."""
    check_login(username, password)
    if bool(username) != bool(password):
        raise BrokerSettingError("a login needs both a user and a password")
    if password and allow_anonymous:
        raise BrokerSettingError("a password and --allow-anonymous contradict each other")
    if not (password or allow_anonymous or is_loopback(host)):
        raise BrokerSettingError(
            f"anyone on the network could use a broker on {host}: "
            "set --user and MERGECAST_PASSWORD, or pass --allow-anonymous"
        )
    if tls_key and not tls_cert:
        raise BrokerSettingError("a TLS key needs its certificate")
    wanted = BrokerAddress(host, port, bool(tls_cert), username, password)
    async with broker_process() as child, serving(child, wanted, tls_cert, tls_key) as address:
        yield address


def broker_process(*inherited: int) -> AbstractAsyncContextManager[Child]:
    """Loading takes most of a broker's start, and can go on before its settings are known."""
    return child_process(sys.executable, "-P", "-m", "mergecast.broker.server", inherited=inherited)


class FedBroker:
    """A broker without a port of its own. Whoever has one hands it the connections."""

    def __init__(self, child: Child, feed: socket.socket, inlet: int) -> None:
        self._child, self._feed, self._inlet = child, feed, inlet

    def serving(self, address: BrokerAddress) -> AbstractAsyncContextManager[BrokerAddress]:
        return serving(self._child, address, inlet=self._inlet)

    def take(self, connection: socket.socket) -> None:
        """One that it has no space for is closed, and its client calls again."""
        with connection, suppress(OSError):
            socket.send_fds(self._feed, [b"."], [connection.fileno()])


@asynccontextmanager
async def fed_broker() -> AsyncIterator[FedBroker]:
    feed, inlet = socket.socketpair()
    with feed, inlet:
        feed.setblocking(False)
        async with broker_process(number := inlet.fileno()) as child:
            inlet.close()
            yield FedBroker(child, feed, number)


@asynccontextmanager
async def serving(
    child: Child,
    wanted: BrokerAddress,
    tls_cert: str | None = None,
    tls_key: str | None = None,
    inlet: int | None = None,
) -> AsyncIterator[BrokerAddress]:
    """Have a `broker_process` listen at an address, or on its `inlet`, and ask for its login."""
    login = {"username": wanted.username, "password": wanted.password} if wanted.password else {}
    settings = {
        "host": wanted.host,
        "port": wanted.port,
        "inlet": inlet,
        "login": login,
        "tls_cert": tls_cert,
        "tls_key": tls_key,
    }
    child.send(json.dumps(settings))  # not as arguments, where other users could read them
    try:
        async with asyncio.timeout(START_TIMEOUT):
            report = json.loads(await child.read_line() or "{}")
    except TimeoutError:
        report = {"error": f"no sign of it after {START_TIMEOUT:g} s"}
    if "bad_setting" in report:
        raise BrokerSettingError(report["bad_setting"])
    if "port" not in report:
        cause = report.get("error", "it stopped at once")
        raise BrokerError(f"cannot start a broker on {wanted.host}:{wanted.port}: {cause}")
    async with _while_running(child):
        yield replace(wanted, port=report["port"])


@asynccontextmanager
async def _while_running(child: Child) -> AsyncIterator[None]:
    """Interrupt the block with a `BrokerError` if the child ends first."""

    async def watch() -> None:
        await child.read_line()
        scope.reschedule(0)

    scope, watcher = asyncio.timeout(None), asyncio.create_task(watch())
    try:
        async with scope:
            yield
    except TimeoutError:
        if scope.expired():
            raise BrokerError("the embedded broker's process has ended") from None
        raise
    finally:
        watcher.cancel()
