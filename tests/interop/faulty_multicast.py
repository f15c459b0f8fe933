"""`mergecast agent` with one fault in its datagrams. The first argument names the fault."""

import socket
import sys
from importlib.metadata import entry_points

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from from_spec.datagrams import BLOCK_SYMBOLS, HEADER

from mergecast.protocol.messages import cipher


def spoils_repair_symbols(datagram):
    header, symbol = datagram[: HEADER.size], datagram[HEADER.size :]
    *_, position = HEADER.unpack(header)
    return header + (symbol[::-1] if position >= BLOCK_SYMBOLS else symbol)


def numbers_no_trains(datagram):
    *start, _block, position = HEADER.unpack_from(datagram)
    return HEADER.pack(*start, 0, position) + datagram[HEADER.size :]


def sends_no_hint(datagram):
    return datagram[4:]


class TrustsDatagrams:
    """Stands in for `AESGCM`, and does not check the tags of datagrams."""

    def __init__(self, key):
        self._key, self._honest = key, AESGCM(key)
        self.encrypt = self._honest.encrypt

    def decrypt(self, nonce, data, topic):
        if topic:
            return self._honest.decrypt(nonce, data, topic)
        return Cipher(algorithms.AES(self._key), modes.GCM(nonce)).decryptor().update(data[:-16])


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
    if sys.argv[1] == "trusts_datagrams":
        cipher.AESGCM = TrustsDatagrams
    else:
        spoil_datagrams(globals()[sys.argv[1]])
    sys.argv[1] = "agent"
    sys.exit(entry_points(group="console_scripts")["mergecast"].load()())
