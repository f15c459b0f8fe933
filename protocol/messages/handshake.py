"""The keys of one link, and the records that they protect.

Each end sends a fresh X25519 key. The link's keys come from those two, the swarm's key, and the
address of the end that was dialed. A stranger who lacks any of them can read and forge nothing.
"""

from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.topics import Address

_MAGIC = b"mcd1"
KEY_BYTES, LENGTH_BYTES, TAG_BYTES = 32, 4, 16
GREETING_BYTES = len(_MAGIC) + KEY_BYTES


class Credentials(NamedTuple):
    swarm: str
    manifest: str
    key: bytes | None


class RecordCipher:
    """One direction of a link. Its nonces count the records."""

    def __init__(self, key: bytes) -> None:
        self._aead, self._count = AESGCM(key), 0

    def close(self, record: bytes) -> tuple[bytes, bytes]:
        """The length that goes first, and the sealed record."""
        sealed = self._aead.encrypt(self._next_nonce(), record, None)
        return len(sealed).to_bytes(LENGTH_BYTES), sealed

    def open(self, sealed: bytes | memoryview) -> bytes:
        try:
            return self._aead.decrypt(self._next_nonce(), sealed, None)
        except InvalidTag:
            raise MessageError("unauthenticated") from None

    def _next_nonce(self) -> bytes:
        self._count += 1
        return (self._count - 1).to_bytes(12)


class Handshake:
    def __init__(
        self, credentials: Credentials, dialed: Address, entropy: bytes, *, is_opener: bool
    ) -> None:
        self._credentials, self._dialed, self._is_opener = credentials, dialed, is_opener
        self._private = X25519PrivateKey.from_private_bytes(entropy)
        self._public = self._private.public_key().public_bytes_raw()
        self.greeting = _MAGIC + self._public

    def finish(self, greeting: bytes) -> tuple[RecordCipher, RecordCipher]:
        """From the other end's greeting, the ciphers for sending and for receiving."""
        if not greeting.startswith(_MAGIC):
            raise MessageError("stray")
        theirs, (swarm, manifest, key) = greeting[len(_MAGIC) :], self._credentials
        try:
            shared = self._private.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:
            raise MessageError("malformed", "a key that yields no secret") from None
        salt = self._public + theirs if self._is_opener else theirs + self._public
        purpose = "\n".join(["mergecast/1 link", swarm, manifest, *self._dialed, ""]).encode()
        keys = HKDF(SHA256(), 2 * KEY_BYTES, salt, purpose).derive(shared + (key or b""))
        openers, acceptors = RecordCipher(keys[:KEY_BYTES]), RecordCipher(keys[KEY_BYTES:])
        return (openers, acceptors) if self._is_opener else (acceptors, openers)
