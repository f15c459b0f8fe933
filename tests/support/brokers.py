"""Real brokers on loopback, and looking into them."""

import asyncio
import os
import secrets
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from importlib.resources import files
from tempfile import NamedTemporaryFile

from mergecast.broker import BrokerAddress
from mergecast.broker.connection import connect

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
SHIPPED_CONFIGURATION = files("mergecast.broker").joinpath("mosquitto.conf").read_text()


def wait_for(condition, what, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running_mosquitto(configuration=SHIPPED_CONFIGURATION, port=None, anonymous=True):
    port = port or free_port()
    with NamedTemporaryFile("w", suffix=".conf") as file:
        file.write(f"listener {port} 127.0.0.1\nallow_anonymous {str(anonymous).lower()}\n")
        file.write(configuration)
        file.flush()
        with subprocess.Popen([MOSQUITTO, "-c", file.name], stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(lambda: is_listening(port), "Mosquitto to listen")
                yield BrokerAddress("127.0.0.1", port)
            finally:
                process.terminate()


async def retained_topics(address):
    """Everything that the broker retains. A marker of our own shows when all has arrived."""
    marker, topics, complete = f"marker/{secrets.token_hex(4)}", set(), asyncio.Event()

    def receive(topic, payload, retained):
        if topic == marker:
            complete.set()
        elif retained:
            topics.add(topic)

    async with connect(address, receive) as connection:
        await connection.subscribe(["#"])
        await connection.publish(marker, b"done")
        await complete.wait()
    return topics
