"""A TCP flow into the last joiner's port, and the share of that link that a broadcast leaves it."""

import sys
from contextlib import contextmanager
from pathlib import Path

from support.brokers import wait_for
from support.programs import Program

_FLOW = [sys.executable, "-I", Path(__file__).with_name("tcp_flow.py")]
_PORT = 5201
_WIRE_PER_TCP_BYTE = 1514 / 1448


@contextmanager
def flowing(heat, bystander, congestion):
    """The flow is there first, and has filled the queue. It is no contestant, so it runs as root
    and its processor time is not counted."""
    host = heat.hosts[-1]
    end = host.address, _PORT
    sink = Program(command=host.command(*_FLOW, "receive", *end))
    heat.callback(sink.close)
    wait_for(lambda: f":{_PORT} " in host.run("ss", "-tln"), "the flow's receiver to listen")
    heat.callback(Program(command=bystander.command(*_FLOW, "send", *end, congestion)).close)
    sink.wait_for_output("\n", times=10)
    yield
    readings = [tuple(map(float, line.split())) for line in sink.stdout.splitlines()]
    heat.outcome.tcp_share = _share(readings, heat.mbit)


def _share(readings, mbit):
    """While the middle 80% of the datagrams came. Before and after, the flow has the whole link."""
    total = readings[-1][2]
    assert total > 1 << 20, "next to nothing came by multicast"
    (start, before, _), (end, after, _) = (
        next(each for each in readings if each[2] >= part * total) for part in (0.1, 0.9)
    )
    assert end > start, "the transfer was too short to measure: raise --mib"
    return (after - before) * _WIRE_PER_TCP_BYTE / (end - start) / (mbit * 125_000)
