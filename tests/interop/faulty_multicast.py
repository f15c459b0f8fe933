"""`mergecast agent` on sockets that spoil its datagrams. The first argument names the fault."""

import socket
import sys
from importlib.metadata import entry_points

from from_spec.datagrams import BLOCK_SYMBOLS, HEADER


def spoils_repair_symbols(datagram):
    header, symbol = datagram[: HEADER.size], datagram[HEADER.size :]
    *_, position = HEADER.unpack(header)
    return header + (symbol[::-1] if position >= BLOCK_SYMBOLS else symbol)


def spoil_datagrams(fault):
    def wrap(honest):
        def send(sock, data, *rest):
            is_udp = sock.type == socket.SOCK_DGRAM
            return honest(sock, fault(bytes(data)) if is_udp else data, *rest)

        return send

    def send_one_by_one(sock, datagrams, options, flags, address):
        return sum(sock.sendto(datagram, address) for datagram in datagrams)

    socket.socket.sendmsg = send_one_by_one
    socket.socket.send, socket.socket.sendto = wrap(socket.socket.send), wrap(socket.socket.sendto)


if __name__ == "__main__":
    spoil_datagrams(globals()[sys.argv[1]])
    sys.argv[1] = "agent"
    sys.exit(entry_points(group="console_scripts")["mergecast"].load()())
