"""The feature `direct`: the keys of a link, and its records."""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .digests import from_bitmap, to_bitmap
from .encryption import lines

INTRO, HOLDS, GAINED, REQUEST, PIECE, REFUSED = range(1, 7)
MAGIC, GREETING_BYTES, PACKETS = b"mcd1", 36, 262_144


class LinkError(Exception):
    """The link has to be closed [X5]."""


class Terms(NamedTuple):
    swarm: str
    manifest: str
    acceptor_id: str
    incarnation: str
    key: bytes | None


def derive(terms, shared, salt):
    info = lines("mergecast/1 link", *terms[:4])
    return HKDF(hashes.SHA256(), 64, salt, info).derive(shared + (terms.key or b""))


class End:
    """One end of a link [X4]. It has keys once it has met the other's greeting."""

    def __init__(self, terms, secret, is_opener):
        self.terms, self.is_opener = terms, is_opener
        self.private = X25519PrivateKey.from_private_bytes(secret)
        self.greeting = MAGIC + self.private.public_key().public_bytes_raw()
        self.key = self.their_key = None
        self.sent = self.received = 0

    def meet(self, greeting):
        if not greeting.startswith(MAGIC):
            raise LinkError
        ours, theirs = self.greeting[4:], greeting[4:]
        try:
            shared = self.private.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:  # The secret is all zeros.
            raise LinkError from None
        keys = derive(self.terms, shared, ours + theirs if self.is_opener else theirs + ours)
        halves = keys[:32], keys[32:]
        self.key, self.their_key = halves if self.is_opener else halves[::-1]

    def seal(self, record):
        sealed = AESGCM(self.key).encrypt(self.sent.to_bytes(12), record, b"")
        self.sent += 1
        return len(sealed).to_bytes(4) + sealed

    def unseal(self, sealed):
        try:
            record = AESGCM(self.their_key).decrypt(self.received.to_bytes(12), sealed, b"")
        except InvalidTag:
            raise LinkError from None
        self.received += 1
        if not record:
            raise LinkError
        return record


def intro(peer, serves):
    return bytes([INTRO, serves]) + "/".join(peer).encode()


def read_intro(record):
    """The opener, and whether it serves."""
    if record[:2] not in (bytes([INTRO, 0]), bytes([INTRO, 1])):
        raise LinkError
    return tuple(record[2:].decode(errors="surrogateescape").split("/")), bool(record[1])


def holds(packets):
    return bytes([HOLDS]) + to_bitmap(packets)


def listing(kind, packets):
    return bytes([kind]) + b"".join(packet.to_bytes(4) for packet in packets)


def piece(packet, data):
    return listing(PIECE, [packet]) + data


def packets_in(record):
    """Those that a record of any kind but `intro` names."""
    body = record[1:5] if record[0] == PIECE else record[1:]
    if record[0] == HOLDS:
        if len(body) > PACKETS // 8:
            raise LinkError
        return sorted(from_bitmap(body))
    if len(body) % 4 or len(body) > 4 * PACKETS or (record[0] == PIECE and not body):
        raise LinkError
    packets = [packet for (packet,) in struct.iter_unpack(">I", body)]
    if max(packets, default=0) >= PACKETS:
        raise LinkError
    return packets
