"""Encryption: a run's salt and key, and the two forms of what it sends."""

import hashlib
import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

PAYLOAD, DATAGRAM = 0, 1
SHORTEST_PAYLOAD = 16 + 5 + 16


def lines(*texts):
    return "".join(f"{text}\n" for text in texts).encode()


def salt_of(name, incarnation):
    return hashlib.sha256(lines("mergecast/1 salt", name, incarnation)).digest()[:16]


def run_key(key, swarm, salt):
    info = lines("mergecast/1 encryption", swarm)
    return HKDF(algorithm=hashes.SHA256(), length=32, salt=salt, info=info).derive(key)


def nonce(form, counter):
    return bytes([form]) + counter.to_bytes(11)


def payload(key, swarm, salt, counter, topic, body):
    aes = AESGCM(run_key(key, swarm, salt))
    return salt + counter.to_bytes(5) + aes.encrypt(nonce(PAYLOAD, counter), body, topic.encode())


def body_of(key, swarm, topic, data):
    """None if it does not decrypt."""
    if len(data) < SHORTEST_PAYLOAD:
        return None
    aes, counter = AESGCM(run_key(key, swarm, data[:16])), int.from_bytes(data[16:21])
    try:
        return aes.decrypt(nonce(PAYLOAD, counter), data[21:], topic.encode())
    except InvalidTag:
        return None


def datagram(key, swarm, salt, counter, view, seat, seq, front, block, position, symbol):
    body = bytes.fromhex(view)[:8] + struct.pack(">HIIIB", seat, seq, front, block, position)
    aes = AESGCM(run_key(key, swarm, salt))
    sealed = aes.encrypt(nonce(DATAGRAM, counter), body + symbol, b"")
    return salt[:4] + counter.to_bytes(5) + sealed
