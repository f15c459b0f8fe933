"""Encrypting payloads and datagrams with the swarm's key.

Each run of an agent has its own key, derived from the swarm's and from its id and incarnation.
It counts its nonces, so none can come twice under one key: not across members, views or restarts.
"""

import hashlib
import struct
from collections.abc import Sequence
from itertools import count

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mergecast.protocol.errors import MessageError, SwarmError
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.datagrams import SYMBOL_BYTES, Datagram, DatagramCodec
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address

_SALT_BYTES, _HINT_BYTES, _COUNTER_BYTES = 16, 4, 5
_FOR_THE_BROKER, _FOR_A_DATAGRAM = bytes(7), b"\1" + bytes(6)
_MOST_REMEMBERED = 4 * MAX_MEMBERS
_DATAGRAM_HEADER = struct.Struct("!8sHIIIB")


class Cipher(Seal):
    """AES-256-GCM. It covers the topic too, so a payload is good nowhere else."""

    def __init__(self, key: bytes, swarm: str, me: Address) -> None:
        super().__init__(key)
        self._swarm_key, self._swarm = key, swarm
        run = f"mergecast/1 salt\n{me.id}\n{me.incarnation}\n"
        self._salt = hashlib.sha256(run.encode()).digest()[:_SALT_BYTES]
        self._own = self._derived(self._salt)
        self._used = 0
        self._known: dict[bytes, tuple[bytes, AESGCM]] = {}
        """The salts and keys of the runs that have proved themselves, by the salt's start."""

    def close(self, topic: str, body: bytes) -> bytes:
        (counter,) = self._counters(1)
        sealed = self._own.encrypt(_FOR_THE_BROKER + counter, body, _encoded(topic))
        return self._salt + counter + sealed

    def open(self, topic: str, payload: bytes) -> bytes:
        start = _SALT_BYTES + _COUNTER_BYTES
        salt, counter = payload[:_SALT_BYTES], payload[_SALT_BYTES:start]
        known = self._known.get(hint := salt[:_HINT_BYTES])
        key = known[1] if known and known[0] == salt else self._derived(salt)
        try:
            body = key.decrypt(_FOR_THE_BROKER + counter, payload[start:], _encoded(topic))
        except (InvalidTag, ValueError):
            raise MessageError("unauthenticated") from None
        self._known.pop(hint, None)  # The one heard longest ago is forgotten first.
        self._known[hint] = salt, key
        if len(self._known) > _MOST_REMEMBERED:
            del self._known[next(iter(self._known))]
        return body

    def close_datagrams(self, bodies: Sequence[bytes]) -> list[bytes]:
        """There is no space for the whole salt, which receivers know from our announcement."""
        hint, encrypt = self._salt[:_HINT_BYTES], self._own.encrypt
        return [
            hint + counter + encrypt(_FOR_A_DATAGRAM + counter, body, None)
            for counter, body in zip(self._counters(len(bodies)), bodies, strict=True)
        ]

    def open_datagram(self, data: bytes) -> bytes:
        if not (known := self._known.get(data[:_HINT_BYTES])):
            raise MessageError("stray")
        start = _HINT_BYTES + _COUNTER_BYTES
        try:
            return known[1].decrypt(_FOR_A_DATAGRAM + data[_HINT_BYTES:start], data[start:], None)
        except (InvalidTag, ValueError):
            raise MessageError("unauthenticated") from None

    def _counters(self, number: int) -> list[bytes]:
        first, self._used = self._used, self._used + number
        if self._used > 256**_COUNTER_BYTES:
            raise SwarmError("this agent has sent all that one key allows; start it again")
        return [counter.to_bytes(_COUNTER_BYTES) for counter in range(first, self._used)]

    def _derived(self, salt: bytes) -> AESGCM:
        purpose = f"mergecast/1 encryption\n{self._swarm}\n".encode()
        return AESGCM(HKDF(SHA256(), 32, salt, purpose).derive(self._swarm_key))


class EncryptedDatagrams(DatagramCodec):
    """They go without the version and the swarm, and so still fit an MTU of 1,500."""

    def __init__(self, cipher: Cipher) -> None:
        self._cipher = cipher

    def encode_series(
        self, first: Datagram, positions: Sequence[int], symbols: Sequence[bytes]
    ) -> list[bytes]:
        view, seat, first_seq, front, block = first[:5]
        bodies = [
            _DATAGRAM_HEADER.pack(view, seat, seq, front, block, position) + symbol
            for seq, position, symbol in zip(count(first_seq), positions, symbols, strict=False)
        ]
        return self._cipher.close_datagrams(bodies)

    def decode(self, data: bytes) -> Datagram:
        body, size = self._cipher.open_datagram(data), _DATAGRAM_HEADER.size
        if not size <= len(body) <= size + SYMBOL_BYTES:
            raise MessageError("malformed", "a datagram of the wrong length")
        return Datagram._make((*_DATAGRAM_HEADER.unpack_from(body), body[size:]))


def _encoded(topic: str) -> bytes:
    return topic.encode(errors="replace")
