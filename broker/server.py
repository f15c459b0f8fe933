"""The embedded broker's process: amqtt behind a listener of our own.

It reads its settings as one line of JSON, answers with one, and serves until its input closes.
"""

import asyncio
import json
import logging
import os
import sys
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

from mergecast.broker.processes import stop_with_parent

_BACKLOG = 1024  # a whole swarm connects at once


class Login(BaseAuthPlugin):
    """amqtt admits nobody unless a plugin does."""

    async def authenticate(self, *, session: Session) -> bool:
        return True


async def serve(settings: dict[str, Any]) -> None:
    broker = Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"mergecast.broker.server.Login": {}},
        }
    )
    await broker.start()

    async def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            await broker.external_connected(
                StreamReaderAdapter(reader), StreamWriterAdapter(writer), "default"
            )
        finally:
            writer.close()

    # Listening here, not in amqtt, tells us which port we got. asyncio sets TCP_NODELAY.
    try:
        server = await asyncio.start_server(
            admit, settings["host"], settings["port"], backlog=_BACKLOG
        )
    except (OSError, UnicodeError) as error:
        print(json.dumps({"error": getattr(error, "strerror", None) or str(error)}), flush=True)
        return
    print(json.dumps({"port": server.sockets[0].getsockname()[1]}), flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    logging.disable()  # amqtt logs a traceback for every client that vanishes
    if line := sys.stdin.readline():
        stop_with_parent(lambda: os._exit(0))  # amqtt's shutdown can hang, and it stores nothing
        asyncio.run(serve(json.loads(line)))
