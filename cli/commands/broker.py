"""`broker`."""

import asyncio
from typing import Annotated

from mergecast.broker import embedded_broker
from mergecast.broker.address import parse_listen
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal


def broker(
    listen: Annotated[str, option("--listen", "Where to listen.", "HOST:PORT")] = "127.0.0.1:1883",
) -> None:
    """Run the embedded MQTT broker until Ctrl-C."""
    terminal = Terminal()
    host, port = parse_listen(listen)

    async def serve() -> None:
        async with embedded_broker(host, port) as address:
            terminal.say(f"listening on {address}", "bold green")
            await asyncio.Event().wait()

    run_until_stopped(serve(), stopping_is_success=True)
