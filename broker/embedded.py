"""Starting and stopping the embedded broker, which runs in a child process."""

import asyncio
import ipaddress
import json
import sys
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace

from mergecast.broker.address import BrokerAddress, check_login
from mergecast.broker.errors import BrokerError, BrokerSettingError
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


def broker_process() -> AbstractAsyncContextManager[Child]:
    """Loading takes most of a broker's start, and can go on before its settings are known."""
    return child_process(sys.executable, "-P", "-m", "mergecast.broker.server")


@asynccontextmanager
async def serving(
    child: Child, wanted: BrokerAddress, tls_cert: str | None = None, tls_key: str | None = None
) -> AsyncIterator[BrokerAddress]:
    """Have a `broker_process` listen at an address, and ask for its login."""
    login = {"username": wanted.username, "password": wanted.password} if wanted.password else {}
    settings = {
        "host": wanted.host,
        "port": wanted.port,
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


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
