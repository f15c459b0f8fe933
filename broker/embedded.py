"""Starting and stopping the embedded broker, which runs in a child process."""

import asyncio
import json
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from mergecast.broker.address import BrokerAddress
from mergecast.broker.errors import BrokerError
from mergecast.broker.processes import child_process

START_TIMEOUT = 60.0


@asynccontextmanager
async def embedded_broker(host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[BrokerAddress]:
    """Run a broker for the length of the block, by default on a free loopback port."""
    async with child_process(sys.executable, "-P", "-m", "mergecast.broker.server") as child:
        child.send(json.dumps({"host": host, "port": port}))
        try:
            async with asyncio.timeout(START_TIMEOUT):
                report = json.loads(await child.read_line() or "{}")
        except TimeoutError:
            report = {"error": f"no sign of it after {START_TIMEOUT:g} s"}
        if "port" not in report:
            cause = report.get("error", "it stopped at once")
            raise BrokerError(f"cannot start a broker on {host}:{port}: {cause}")
        yield BrokerAddress(host, report["port"])
