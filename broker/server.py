"""The embedded broker's process.

It reads its settings as one line of JSON, answers with one, and serves until its input closes.
"""

import asyncio
import gc
import json
import logging
import os
import ssl
import sys
from asyncio import sslproto
from typing import Any

from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget
from mergecast.broker.hosting.door import Door, listen
from mergecast.broker.hosting.sessions import BoundedBroker
from mergecast.broker.hosting.wire import READ_AHEAD
from mergecast.broker.processes import stop_with_parent


def _tls_context(settings: dict[str, Any]) -> ssl.SSLContext | None:
    if not settings["tls_cert"]:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(settings["tls_cert"], settings["tls_key"], password="")
    sslproto.SSLProtocol.max_size = READ_AHEAD  # asyncio gives each connection 256 KiB otherwise.
    return context


def _report(**news: object) -> None:
    print(json.dumps(news), flush=True)


async def serve(settings: dict[str, Any]) -> None:
    inlet = settings.get("inlet")
    try:
        tls = _tls_context(settings)
    except OSError as error:
        _report(bad_setting=f"cannot load the certificate and key: {error}")
        return
    try:
        listeners = [] if inlet else await listen(settings["host"], settings["port"])
    except (OSError, UnicodeError) as error:
        _report(error=getattr(error, "strerror", None) or str(error))
        return
    budget = Budget(limits.MAX_TLS_TRAFFIC_BYTES if tls else limits.MAX_TRAFFIC_BYTES)
    broker = BoundedBroker(budget, **settings["login"])
    await broker.start()
    door = Door(broker, tls, raise_descriptor_limit())
    _report(port=listeners[0].getsockname()[1] if listeners else settings["port"])
    await door.serve(listeners, inlet)


if __name__ == "__main__":
    logging.disable()  # amqtt logs a traceback for every client that vanishes
    gc.freeze()  # With less to look through, ended sessions are collected sooner.
    if line := sys.stdin.readline():
        stop_with_parent(lambda: os._exit(0))  # amqtt's shutdown can hang, and it stores nothing
        asyncio.run(serve(json.loads(line)))
