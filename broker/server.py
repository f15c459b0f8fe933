"""The embedded broker's process: amqtt behind a listener of our own.

It reads its settings as one line of JSON, answers with one, and serves until its input closes.
"""

import asyncio
import hmac
import json
import logging
import os
import ssl
import sys
from dataclasses import dataclass
from typing import Any, cast

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

from mergecast.broker.processes import stop_with_parent

_BACKLOG = 1024  # a whole swarm connects at once


class Login(BaseAuthPlugin):
    """amqtt's own plugins accept any password, or fail when many clients log in at once."""

    @dataclass
    class Config:
        username: str | None = None
        password: str | None = None

    async def authenticate(self, *, session: Session) -> bool:
        wanted = cast(Login.Config, self.config)
        if wanted.password is None:
            return True
        return _same(session.username, wanted.username) & _same(session.password, wanted.password)


class MendedBroker(Broker):
    """amqtt sends a new client the retained messages of everyone's subscriptions, and drops it
    if anyone subscribes or leaves meanwhile. With nothing to send, there is no meanwhile."""

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        subscribers = self.subscriptions.get(subscription[0], [])
        if any(each.client_id == session.client_id for each, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def _same(given: str | None, wanted: str | None) -> bool:
    return hmac.compare_digest((given or "").encode(), (wanted or "").encode())


def _tls_context(settings: dict[str, Any]) -> ssl.SSLContext | None:
    if not settings["tls_cert"]:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(settings["tls_cert"], settings["tls_key"], password="")
    return context


async def serve(settings: dict[str, Any]) -> None:
    broker = MendedBroker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"mergecast.broker.server.Login": settings["login"]},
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

    try:
        tls = _tls_context(settings)
    except OSError as error:
        print(
            json.dumps({"bad_setting": f"cannot load the certificate and key: {error}"}), flush=True
        )
        return
    # Listening here, not in amqtt, tells us which port we got. asyncio sets TCP_NODELAY.
    try:
        server = await asyncio.start_server(
            admit, settings["host"], settings["port"], backlog=_BACKLOG, ssl=tls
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
