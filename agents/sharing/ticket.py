"""The ticket, and all that is derived from its secret. docs/sharing.md has the format."""

import base64
import hashlib
import hmac
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mergecast.broker import BrokerAddress
from mergecast.protocol import InputError
from mergecast.protocol.interface.channel import Channel

SECRET_BYTES = 16


class _Format(NamedTuple):
    host_bytes: int
    host_counts: range

    @property
    def lengths(self) -> list[int]:
        """In letters, for each number of hosts."""
        sizes = (_FIXED_BYTES + n * self.host_bytes + _CHECK_BYTES for n in self.host_counts)
        return [-(-8 * size // 5) for size in sizes]


_PREFIX, _FOR_IPV4, _FOR_IPV6 = "mc", "1", "2"
_FORMATS = {_FOR_IPV4: _Format(4, range(4)), _FOR_IPV6: _Format(16, range(1, 3))}
_BINDING_BYTES, _PORT_BYTES, _CHECK_BYTES = 12, 2, 3
_FIXED_BYTES = SECRET_BYTES + _BINDING_BYTES + _PORT_BYTES
_PORTS = range(20_000, 32_000)  # below those that systems hand out by themselves
_SPARE_PORTS = 8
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
    """Where the sharer runs its broker. There are none if it uses an existing one.

    A sharer that has no address yet gives 0.0.0.0, and is found by mDNS.
    """

    def binds(self, digest: str) -> bool:
        return hmac.compare_digest(self.binding, self.secret.binding(digest))

    def at(self, hosts: Sequence[str], port: int) -> Self:
        """With as many of the hosts as fit. If any has IPv4, earlier releases can read it."""
        version = _FOR_IPV6 if all(":" in host for host in hosts) else _FOR_IPV4
        fitting = [host for host in hosts if (":" in host) == (version == _FOR_IPV6)]
        return replace(self, hosts=tuple(fitting[: _FORMATS[version].host_counts[-1]]), port=port)

    @property
    def text(self) -> str:
        start = _PREFIX + (_FOR_IPV6 if any(":" in host for host in self.hosts) else _FOR_IPV4)
        body = self.secret.value + self.binding + self.port.to_bytes(_PORT_BYTES)
        body += b"".join(ip_address(host).packed for host in self.hosts)
        checksum = hashlib.sha256(start.encode() + body).digest()[:_CHECK_BYTES]
        return start + base64.b32encode(body + checksum).decode().rstrip("=").lower()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Errors never quote it: with one letter wrong, it still gives the secret away."""
        word = _tidied(text)
        if not (match := re.match(f"{_PREFIX}([0-9])", word)):
            raise InputError(f"that is no ticket: one begins with {_PREFIX}{_FOR_IPV4}")
        if not (form := _FORMATS.get(match[1])):
            raise InputError(
                f"the ticket has version {match[1]}: it is mistyped, or needs a newer Mergecast"
            )
        letters, lengths = word[match.end() :], form.lengths
        if len(letters) < lengths[form.host_counts.index(1)] and len(letters) not in lengths:
            raise InputError(f"the ticket is cut off after {len(word)} characters; copy all of it")
        if len(letters) in lengths and re.fullmatch("[a-z2-7]+", letters):
            body = base64.b32decode(letters.upper() + "=" * (-len(letters) % 8))[:-_CHECK_BYTES]
            binding_end, size = SECRET_BYTES + _BINDING_BYTES, form.host_bytes
            starts = range(_FIXED_BYTES, len(body), size)
            ticket = cls(
                Secret(body[:SECRET_BYTES]),
                body[SECRET_BYTES:binding_end],
                int.from_bytes(body[binding_end:_FIXED_BYTES]),
                tuple(str(ip_address(body[at : at + size])) for at in starts),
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


def spare_ports() -> list[int]:
    return [random_port() for _ in range(_SPARE_PORTS)]


def _tidied(text: str) -> str:
    """Chat programs wrap lines, capitalize and quote."""
    return _INVISIBLE.sub("", text).strip(_AROUND).lower()
