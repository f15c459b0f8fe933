"""Real brokers on loopback, and looking into them."""

import asyncio
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

from mergecast.broker import BrokerAddress
from mergecast.broker.connection import connect

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
RABBITMQ = shutil.which(
    "rabbitmq-server", path="/usr/lib/rabbitmq/bin"
)  # not the root-only wrapper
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


@contextmanager
def running_rabbitmq(configuration=""):
    """A node with the MQTT plugin. It has a port mapper of its own, and all listens on loopback."""
    port, mapper_port, cluster_port = free_port(), free_port(), free_port()
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        home = Path(scratch)
        (home / "plugins").write_text("[rabbitmq_mqtt].")
        (home / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
            f"distribution.listener.interface = 127.0.0.1\n{configuration}"
        )
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": scratch,
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(mapper_port),
            "RABBITMQ_NODENAME": "mergecast@localhost",
            "RABBITMQ_DIST_PORT": str(cluster_port),
            "RABBITMQ_CONF_ENV_FILE": f"{scratch}/none",
            "RABBITMQ_CONFIG_FILE": f"{scratch}/rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": f"{scratch}/plugins",
            "RABBITMQ_MNESIA_BASE": f"{scratch}/data",
            "RABBITMQ_LOG_BASE": f"{scratch}/log",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": (
                "+S 1 +sbwt none -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"
            ),
        }
        for command, its_port in ((["epmd"], mapper_port), ([RABBITMQ], port)):
            process = subprocess.Popen(
                command, env=environment, cwd=home, stdout=subprocess.DEVNULL, process_group=0
            )
            stack.enter_context(process)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
            wait_for(partial(is_listening, its_port), f"{command[0]} to listen", timeout=120)
        yield BrokerAddress("127.0.0.1", port)
