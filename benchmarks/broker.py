"""The embedded broker: its peak memory under abuse, and its processor time beside Mosquitto's."""

import argparse
import asyncio
import os
import ssl
import statistics
import subprocess
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks.memory import peak_mib
from mergecast.broker import BrokerAddress
from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.broker.embedded import broker_process, serving
from mergecast.broker.hosting import limits
from support.bare_mqtt import Crowd, header, publish, subscribe
from support.brokers import MOSQUITTO, running_mosquitto

KIB, MIB = 1024, 1024 * 1024
MEMBERS, RUNS, MOST_MIB, MOST_MICROSECONDS = 200, 3, 200, 20


async def clients(crowd, count, filters=lambda _: (), **options):
    """Each has the largest will that fits. Those that the broker refuses are left out."""
    options["will"] = ("wills", bytes(limits.MAX_CONNECT_BYTES - 64))
    made = []
    for number in range(count):
        with suppress(OSError, EOFError):
            made.append(await crowd.client(*filters(number), **options))
    return made


async def pour(client, packets):
    with suppress(OSError, EOFError):
        for each in packets:
            await client.send(each)
        await client.answers()


async def one_unplugged(crowd):
    await crowd.client("data")
    await pour(await crowd.client(), [publish("data", bytes(MIB))] * 1536)


async def many_unplugged(crowd, count=1000):
    sender = await crowd.client()
    await clients(crowd, count, lambda number: [f"to/{number}"])
    await pour(sender, (publish(f"to/{n % count}", bytes(200 * KIB)) for n in range(4 * count)))


async def tiny_messages(crowd):
    await clients(crowd, 100, lambda _: ["tiny"])
    await pour(await crowd.client(), [publish("tiny", bytes(50)) * 1000] * 60)


async def half_sent(crowd):
    for client in await clients(crowd, 500):
        with suppress(OSError):
            await client.send(header(0x30, 2 * MIB), bytes(MIB))


async def many_publishers(crowd):
    flood = [publish("nobody", bytes(MIB), qos=1)] * 2
    await asyncio.gather(*(pour(each, flood) for each in await clients(crowd, 300)))


async def retained(crowd):
    for size, count in ((MIB, 200), (10, 10_000), (3500, 10_000)):
        flood = (publish(f"{size}/{n}", bytes(size), retain=True) for n in range(count))
        await pour(await crowd.client(), flood)


async def subscriptions(crowd):
    for number, client in enumerate(await clients(crowd, 60)):
        await pour(client, [subscribe(*(f"{number}/{n}" for n in range(2000)))])


async def persistent_sessions(crowd):
    for number in range(3000):
        (await crowd.client("data", id_=str(number), clean=False)).close()
    await pour(await crowd.client(), [publish("data", bytes(MIB), qos=1)] * 300)


async def unreleased(crowd):
    for client in await clients(crowd, 8):
        await pour(client, (publish("t", bytes(MIB), qos=2, number=n + 1) for n in range(64)))


async def strangers(crowd, count=2000):
    """Each stops short of the end of the largest opening that the broker has to keep."""
    opening = header(0x10, limits.MAX_CONNECT_BYTES) + bytes(limits.MAX_CONNECT_BYTES - 1)
    if crowd.tls:
        client_hello = b"\1" + (128 * KIB).to_bytes(3) + bytes(16 * KIB - 4)
        opening = b"".join(b"\x16\3\1\x40\0" + each for each in [client_hello] * 7)
    for _ in range(count):
        with suppress(OSError):
            await (await crowd.stranger(plain=True)).send(opening)


async def connections(crowd):
    await clients(crowd, 1500)
    await strangers(crowd)


async def everything(crowd):
    """Each store is filled, and stays full while the rest of the places are taken and flooded."""
    sender = await crowd.client()
    await retained(crowd)
    made = await clients(crowd, limits.MAX_CLIENTS, lambda number: [f"to/{number}"])
    for number, client in enumerate(made[:60]):
        await pour(client, [subscribe(*(f"{number}/{n}" for n in range(500)))])
    await strangers(crowd, limits.MAX_STRANGERS)
    for size in (400, 50):
        await pour(sender, (publish(f"to/{n}", bytes(size * KIB)) for n in range(len(made))[::-1]))
    flood = [publish("nobody", bytes(MIB))]
    await asyncio.gather(*(pour(each, flood) for each in made[:300]))
    await clients(crowd, 20, lambda _: ["tiny"])
    await pour(sender, [publish("tiny", bytes(400)) * 1000] * 50)


ABUSES = {
    "A subscriber reads nothing of 1,536 MiB": one_unplugged,
    "1,000 subscribers read nothing, each of its own topic": many_unplugged,
    "100 subscribers read nothing of 60,000 tiny messages": tiny_messages,
    "500 clients each send half of a 2 MiB packet": half_sent,
    "300 clients publish 2 MiB each at once": many_publishers,
    "20,200 retained messages, of up to 1 MiB": retained,
    "120,000 subscriptions": subscriptions,
    "3,000 persistent sessions, and 300 MiB for them": persistent_sessions,
    "512 MiB at QoS 2, never released": unreleased,
    "1,500 logins with the largest will, and 2,000 unfinished ones": connections,
    "Every limit reached at once": everything,
}


@asynccontextmanager
async def embedded(cert=None, key=None):
    wanted = BrokerAddress("127.0.0.1", 0)
    async with broker_process() as child, serving(child, wanted, cert, key) as address:
        crowd = Crowd(address.port, cert and ssl.create_default_context(cafile=cert))
        try:
            yield crowd, child.process
        finally:
            crowd.close()


async def measure_abuse(name, abuse, *certificate):
    async def ping():
        while True:
            start = time.perf_counter()
            await bystander.answers()
            waits.append(time.perf_counter() - start)
            await asyncio.sleep(0.02)

    async with embedded(*certificate) as (crowd, process):
        bystander, waits = await crowd.client(), []
        pinging = asyncio.create_task(ping())
        await abuse(crowd)
        assert not pinging.done(), "the bystander was dropped"
        pinging.cancel()
        table.row(name, table.against(peak_mib(process), MOST_MIB, ".0f"), f"{max(waits):.2f}")


async def memory():
    table.head("Abuse", "Peak MiB", "A bystander's longest wait, s")
    for name, abuse in ABUSES.items():
        await measure_abuse(name, abuse)
    with TemporaryDirectory() as folder:
        await measure_abuse("The same, with TLS", everything, *certificate_in(folder))


def certificate_in(folder):
    cert, key = f"{folder}/cert.pem", f"{folder}/key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mergecast"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    return cert, key


async def costs(crowd, pid):
    """Microseconds of the broker's processor time for each unit of each kind of work."""
    found, payload = {}, bytes(300)
    size = len(publish("room", payload))

    @asynccontextmanager
    async def timed(name, units):
        before = processor_nanoseconds(pid)
        yield
        found[name] = (processor_nanoseconds(pid) - before) / units / 1000

    async def hear(size):
        for each in room:
            await each.reader.readexactly(size)

    async with timed("A login, 600 at once", 3 * MEMBERS):
        everyone = await asyncio.gather(*(crowd.client() for _ in range(3 * MEMBERS)))
    room, sender = everyone[:MEMBERS], everyone[-1]
    for each in room:
        await each.answers(subscribe("room"))
    async with timed("A delivery, one message at a time", 100 * MEMBERS):
        for _ in range(100):
            await sender.send(publish("room", payload, qos=1))
            await hear(size)
    async with timed("A delivery, when all publish at once", MEMBERS * MEMBERS):
        for each in everyone[MEMBERS : 2 * MEMBERS]:
            await each.send(publish("room", payload, qos=1))
        await hear(MEMBERS * size)
    hellos = [publish(f"hello/{number}", payload, retain=True) for number in range(MEMBERS)]
    await sender.answers(*hellos)
    async with timed("A retained delivery", MEMBERS * MEMBERS):
        for each in room:
            await each.send(subscribe("hello/+"))
        await hear(5 + sum(map(len, hellos)))
    await sender.answers(subscribe("own"))
    async with timed("A message with one recipient", 1000):
        for _ in range(1000):
            await sender.send(publish("own", payload, qos=1))
            await sender.reader.readexactly(4 + len(publish("own", payload)))
    return found


def processor_nanoseconds(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0])


def only_child():
    return int(Path(f"/proc/self/task/{os.getpid()}/children").read_text())


async def costs_of_mosquitto():
    with running_mosquitto() as address:
        crowd = Crowd(address.port)
        try:
            return await costs(crowd, only_child())
        finally:
            crowd.close()


async def speed():
    ours, theirs = [], []
    for _ in range(RUNS):
        async with embedded() as (crowd, process):
            ours.append(await costs(crowd, process.pid))
        theirs.append(await costs_of_mosquitto())
    table.head(f"In a room of {MEMBERS}", "Embedded, µs", "Mosquitto, µs", "Ratio")
    for name in ours[0]:
        our, their = (statistics.median(run[name] for run in runs) for runs in (ours, theirs))
        most = MOST_MICROSECONDS if "delivery" in name else None
        table.row(name, table.against(our, most, ".1f"), f"{their:.1f}", f"{our / their:.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["memory", "speed"])
    only = parser.parse_args().only
    raise_descriptor_limit()
    if only != "speed":
        asyncio.run(memory())
    if only != "memory" and MOSQUITTO:
        asyncio.run(speed())
