"""Several sockets make up for the small buffers of a stock kernel."""

import json
import sys

import pytest

from support.programs import ROOT

PROGRAM = """
import asyncio, json, socket, sys, time
sys.path.insert(0, sys.argv[1])
from mergecast.agents.udp import joined
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.messages.datagrams import Datagram
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.topics import Address
from support import stock_buffers

async def stamps_on_arrival(sender, receiver):
    # Linux turns that on a moment after the first socket has asked for it.
    sender.send([b"early"])
    await asyncio.sleep(0.01)
    read_at, times = time.monotonic(), receiver.take().arrived_at
    return bool(times) and times[0] < read_at

async def main(interface, encrypt, at_once):
    socket.socket.setsockopt = stock_buffers.setsockopt
    channel = Channel.parse("239.255.77.1:7701")
    codec = protection_for("s", Address("a", "0"), b"key", encrypt=encrypt).datagrams
    first = Datagram(bytes(8), 0, 1, 0, 0, 0, b"")
    sent = [*codec.encode_series(first, [0] * 1500, [bytes(1424)] * 1500), b"", b"short"]
    with joined(channel, interface) as sender, joined(channel, interface) as receiver:
        while not await stamps_on_arrival(sender, receiver):
            pass
        for start in range(0, len(sent), at_once):
            sender.send(sent[start : start + at_once])
        await asyncio.sleep(0.2)
        came = []
        while batch := receiver.take().payloads:
            came += batch
        print(json.dumps([len(came), came == sent, len(sender.take().payloads)]))

asyncio.run(main(*json.loads(sys.argv[2])))
"""


@pytest.mark.parametrize("encrypt", [False, True])
@pytest.mark.parametrize("at_once", [1, 128])
def test_two_mib_wait_unread_and_come_once_and_in_order(bridged_hosts, encrypt, at_once):
    with bridged_hosts(1) as (host,):
        arguments = json.dumps([host.address, encrypt, at_once])
        said = host.run(sys.executable, "-P", "-c", PROGRAM, ROOT / "tests", arguments)
    count, is_same, own = json.loads(said)
    assert (count, is_same, own) == (1502, True, 0)
