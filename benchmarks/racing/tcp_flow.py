"""A TCP flow that takes all it can get: tcp_flow.py send|receive ADDRESS PORT [CONGESTION_CONTROL]

The receiver keeps printing the time, the bytes of the flow, and the bytes of multicast that have
reached its host. Those show when a repair was moving data.
"""

import socket
import sys
import time
from pathlib import Path

_BYTES_AT_ONCE = 256 * 1024
_INTERVAL = 0.1


def send(address, control):
    zeros = bytes(_BYTES_AT_ONCE)
    with socket.socket() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
        connection.connect(address)
        while True:
            connection.sendall(zeros)


def receive(address):
    with socket.create_server(address) as server, server.accept()[0] as connection:
        total, due = 0, 0
        while data := connection.recv(_BYTES_AT_ONCE):
            total += len(data)
            if (now := time.monotonic()) >= due:
                print(now, total, _multicast_bytes(), flush=True)
                due = now + _INTERVAL


def _multicast_bytes():
    lines = Path("/proc/net/netstat").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("IpExt:"))
    return values[names.index("InMcastOctets")]


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]]((sys.argv[2], int(sys.argv[3])), *sys.argv[4:])
