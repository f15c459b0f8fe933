"""Choosing how a swarm's bytes are protected: not at all, by tags, or by encryption."""

from typing import NamedTuple

from mergecast.protocol.messages.datagrams import DatagramCodec
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address


class Protection(NamedTuple):
    seal: Seal
    datagrams: DatagramCodec


def protection_for(swarm: str, me: Address, key: bytes | None, *, encrypt: bool) -> Protection:
    """One run of an agent may call this only once, as it starts the count of nonces."""
    if not (encrypt and key):
        return Protection(Seal(key), DatagramCodec(swarm, key))
    from mergecast.protocol.messages import cipher  # Its library is slow to load.

    chosen = cipher.Cipher(key, swarm, me)
    return Protection(chosen, cipher.EncryptedDatagrams(chosen))
