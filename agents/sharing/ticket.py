"""The ticket, and all that is derived from its secret. docs/sharing.md has the format."""

import base64
import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Self

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mergecast.broker import BrokerAddress
from mergecast.protocol import InputError
from mergecast.protocol.interface.channel import Channel

MOST_HOSTS = 3
SECRET_BYTES = 16

_PREFIX, _VERSION = "mc", "1"
_BINDING_BYTES, _PORT_BYTES, _HOST_BYTES, _CHECK_BYTES = 12, 2, 4, 3
_FIXED_BYTES = SECRET_BYTES + _BINDING_BYTES + _PORT_BYTES
_LENGTHS = [
    -(-8 * (_FIXED_BYTES + hosts * _HOST_BYTES + _CHECK_BYTES) // 5)
    for hosts in range(MOST_HOSTS + 1)
]
_PORTS = range(20_000, 32_000)  # below those that systems hand out by themselves
_AROUND = "\"'`<>()[].,;:!*_“”‘’"  # noqa: RUF001
_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200d\u2060\ufeff]")


@dataclass(frozen=True)
class Secret:
    """Each derived value is independent of the others, as all but the key show on the network."""

    value: bytes = field(default_factory=lambda: secrets.token_bytes(SECRET_BYTES), repr=False)

    def derive(self, purpose: str, length: int) -> bytes:
        return HKDF(SHA256(), length, None, f"mergecast/1 share {purpose}".encode()).derive(
            self.value
        )

    @property
    def key(self) -> bytes:
        return self.derive("key", 32)

    @property
    def swarm(self) -> str:
        return self.derive("swarm", 8).hex()

    def channel(self, rate: float | None) -> Channel:
        third, fourth, *port = self.derive("multicast", 4)
        number = _PORTS[int.from_bytes(port) % len(_PORTS)]
        return Channel.parse(f"239.255.{1 + third % 254}.{fourth}:{number}", rate)

    def broker_at(self, host: str, port: int) -> BrokerAddress:
        return BrokerAddress(host, port, False, self.swarm, self.derive("login", 16).hex())

    def binding(self, digest: str) -> bytes:
        return self.derive(f"manifest {digest}", _BINDING_BYTES)


@dataclass(frozen=True)
class Ticket:
    secret: Secret
    binding: bytes
    port: int = 0
    hosts: tuple[str, ...] = ()
    """Where the sharer runs its broker. There are none if it uses an existing one."""

    def binds(self, digest: str) -> bool:
        return hmac.compare_digest(self.binding, self.secret.binding(digest))

    @property
    def text(self) -> str:
        body = self.secret.value + self.binding + self.port.to_bytes(_PORT_BYTES)
        body += b"".join(IPv4Address(host).packed for host in self.hosts)
        letters = base64.b32encode(body + _checksum(body)).decode()
        return _PREFIX + _VERSION + letters.rstrip("=").lower()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Errors never quote it: with one letter wrong, it still gives the secret away."""
        word = _tidied(text)
        if not (match := re.match(f"{_PREFIX}([0-9])", word)):
            raise InputError(f"that is no ticket: one begins with {_PREFIX}{_VERSION}")
        if match[1] != _VERSION:
            raise InputError(
                f"the ticket has version {match[1]}: it is mistyped, or needs a newer Mergecast"
            )
        letters = word[match.end() :]
        if len(letters) < _LENGTHS[1] and len(letters) != _LENGTHS[0]:
            raise InputError(f"the ticket is cut off after {len(word)} characters; copy all of it")
        if len(letters) in _LENGTHS and re.fullmatch("[a-z2-7]+", letters):
            body = base64.b32decode(letters.upper() + "=" * (-len(letters) % 8))[:-_CHECK_BYTES]
            binding_end = SECRET_BYTES + _BINDING_BYTES
            starts = range(_FIXED_BYTES, len(body), _HOST_BYTES)
            ticket = cls(
                Secret(body[:SECRET_BYTES]),
                body[SECRET_BYTES:binding_end],
                int.from_bytes(body[binding_end:_FIXED_BYTES]),
                tuple(str(IPv4Address(body[at : at + _HOST_BYTES])) for at in starts),
            )
            if ticket.text == word:
                return ticket
        raise InputError(
            "the ticket has a typo or is cut off, as its checksum shows; copy it again"
        )


def looks_like_ticket(text: str) -> bool:
    return bool(re.fullmatch(f"{_PREFIX}[0-9][a-z0-9]{{20,}}", _tidied(text)))


def random_port() -> int:
    return secrets.choice(_PORTS)


def _tidied(text: str) -> str:
    """Chat programs wrap lines, capitalize and quote."""
    return _INVISIBLE.sub("", text).strip(_AROUND).lower()


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256((_PREFIX + _VERSION).encode() + body).digest()[:_CHECK_BYTES]
