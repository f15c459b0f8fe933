"""One port for links and the broker, and the options that name ports."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from mergecast.agents import gate as gate_module
from mergecast.agents.gate import Gate
from mergecast.agents.network import LOOPBACK, Network
from mergecast.agents.network_options import Forwarding
from mergecast.protocol import InputError

PATIENCE = 20


class Callers(ExitStack):
    def __init__(self):
        super().__init__()
        self.gate, self.taken = self.enter_context(Gate(LOOPBACK)), asyncio.Queue()
        self.gate.links = lambda each: self.taken.put_nowait(("links", each))
        self.gate.broker = lambda each: self.taken.put_nowait(("broker", each))

    def call(self, words=b""):
        caller = self.enter_context(socket.create_connection((LOOPBACK, self.gate.port)))
        caller.sendall(words)
        caller.setblocking(False)
        return caller

    async def next(self):
        taker, connection = await asyncio.wait_for(self.taken.get(), PATIENCE)
        return taker, self.enter_context(connection).recv(100)


async def is_closed(caller):
    return not await asyncio.wait_for(asyncio.get_running_loop().sock_recv(caller, 1), PATIENCE)


async def test_the_first_byte_decides_and_is_left_for_the_taker():
    with Callers() as callers:
        callers.call(b"mcd1")
        assert await callers.next() == ("links", b"mcd1")
        callers.call(b"\x10\x00")
        assert await callers.next() == ("broker", b"\x10\x00")


async def test_a_silent_caller_is_dropped_at_the_deadline(monkeypatch):
    monkeypatch.setattr(gate_module, "FIRST_BYTE_TIMEOUT", 0.1)
    with Callers() as callers:
        assert await is_closed(callers.call())


async def test_silent_callers_push_out_each_other_and_keep_nobody_out(monkeypatch):
    monkeypatch.setattr(gate_module, "FIRST_BYTE_TIMEOUT", 2 * PATIENCE)
    monkeypatch.setattr(gate_module, "MAX_SILENT", 4)
    with Callers() as callers:
        silent = [callers.call() for _ in range(6)]
        assert [await is_closed(each) for each in silent[:2]] == [True, True]
        callers.call(b"m")
        assert await callers.next() == ("links", b"m")


async def test_a_fixed_port_that_is_taken_is_an_error_and_a_preferred_one_is_not():
    with Gate(LOOPBACK) as first:
        with pytest.raises(InputError, match=f"cannot listen on TCP port {first.port}"):
            Gate.on(Network(LOOPBACK, first.port))
        with Gate.on(Network(LOOPBACK), first.port) as second:
            assert second.port != first.port


@pytest.mark.parametrize(
    ("text", "endpoint"),
    [
        ("192.0.2.1", ("192.0.2.1", None)),
        ("192.0.2.1:80", ("192.0.2.1", 80)),
        ("2001:db8::1", ("2001:db8::1", None)),
        ("[2001:DB8::1]", ("2001:db8::1", None)),
        ("[2001:db8::1]:80", ("2001:db8::1", 80)),
        ("localhost:80", (LOOPBACK, 80)),
    ],
)
def test_what_may_be_advertised(text, endpoint):
    assert Forwarding.parse(text) == endpoint


@pytest.mark.parametrize(
    "text",
    [
        "7700",
        "10.77.0",
        "fe80::1",
        "192.0.2.1:5353",
        "",
        ":80",
        "0.0.0.0",
        "239.1.1.1",
        "192.0.2.1:",
        "192.0.2.1:0",
        "192.0.2.1:70000",
    ],
)
def test_what_may_not_be_advertised(text):
    with pytest.raises(InputError, match="--advertise takes"):
        Forwarding.parse(text)
