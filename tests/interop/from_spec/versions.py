"""Versions: signatures, the order of heads, registers, and the lasting ticket."""

import base64
import hashlib
from ipaddress import ip_address

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .encryption import lines


def public_key(seed):
    return Ed25519PrivateKey.from_private_bytes(seed).public_key().public_bytes_raw()


def signature(seed, kind, *values):
    return Ed25519PrivateKey.from_private_bytes(seed).sign(lines(f"mergecast/1 {kind}", *values))


def derived(secret, purpose, length):
    info = f"mergecast/1 share {purpose}".encode()
    return HKDF(algorithm=hashes.SHA256(), length=length, salt=None, info=info).derive(secret)


def ticket(secret, key, port, hosts):
    addresses = [ip_address(host) for host in hosts]
    start = "mc4" if any(each.version == 6 for each in addresses) else "mc3"
    body = secret + key + port.to_bytes(2) + b"".join(each.packed for each in addresses)
    body += hashlib.sha256(start.encode() + body).digest()[:3]
    return start + base64.b32encode(body).decode().lower().strip("=")


def register(entries):
    by_time = sorted(entries, key=lambda entry: entry["time"])
    return list({(entry["name"], entry.get("tag", "")): entry for entry in by_time}.values())
