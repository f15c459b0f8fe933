"""What the publisher signs, and how everybody else checks it."""

from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import Field

from mergecast.protocol.folders.entries import Model

KEY_BYTES = 32
LAST_SECOND = 2**37
"""Any date before it can be shown."""

ManifestDigest = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Signature = Annotated[str, Field(pattern="^[0-9a-f]{128}$")]


class Head(Model):
    version: Annotated[int, Field(ge=1, lt=2**53)]
    time: Annotated[int, Field(ge=0, le=LAST_SECOND)]
    """Seconds since 1970, by the publisher's clock."""
    manifest: ManifestDigest
    signature: Signature

    def is_above(self, other: "Head | None") -> bool:
        """A key that was restored from a backup may sign one number twice."""
        return not other or self._rank > other._rank

    @property
    def _rank(self) -> tuple[int, int, str]:
        return self.version, self.time, self.manifest


class Signer:
    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.public_key = self._key.public_key().public_bytes_raw()

    def head(self, version: int, time: int, manifest: str) -> Head:
        signature = self._sign("head", version, time, manifest)
        return Head(version=version, time=time, manifest=manifest, signature=signature)

    def voucher(self, publisher: str, member: str, highest: int) -> str:
        """It is of no use to any later run, nor to one that is shown an earlier version."""
        return self._sign("voucher", publisher, member, highest)

    def recall(self, publisher: str, manifest: str, highest: int) -> str:
        """It lapses with the next version, so that nobody can replay it for good."""
        return self._sign("recall", publisher, manifest, highest)

    def _sign(self, *lines: object) -> str:
        return self._key.sign(_text(*lines)).hex()


class Checker:
    def __init__(self, public_key: bytes) -> None:
        self._key = Ed25519PublicKey.from_public_bytes(public_key)

    def accepts_head(self, head: Head) -> bool:
        return self._accepts(head.signature, "head", head.version, head.time, head.manifest)

    def accepts_voucher(self, signature: str, publisher: str, member: str, highest: int) -> bool:
        return self._accepts(signature, "voucher", publisher, member, highest)

    def accepts_recall(self, signature: str, publisher: str, manifest: str, highest: int) -> bool:
        return self._accepts(signature, "recall", publisher, manifest, highest)

    def _accepts(self, signature: str, *lines: object) -> bool:
        try:
            self._key.verify(bytes.fromhex(signature), _text(*lines))
        except InvalidSignature:
            return False
        return True


def _text(*lines: object) -> bytes:
    return ("mergecast/1 " + "".join(f"{line}\n" for line in lines)).encode()
