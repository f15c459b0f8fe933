"""The ticket, and all that is derived from its secret. docs/tickets.md has the format."""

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
FOLLOW_IN_PLACE_OF_STAY = "with a lasting ticket, --follow stays and serves, in place of --stay"
NEEDS_A_LASTING_TICKET = (
    "{} needs the lasting ticket that `mergecast publish` prints, not a share's"
)


class _Format(NamedTuple):
    binding_bytes: int
    host_bytes: int
    host_counts: range

    @property
    def fixed_bytes(self) -> int:
        return SECRET_BYTES + self.binding_bytes + _PORT_BYTES

    @property
    def lengths(self) -> list[int]:
        """In letters, for each number of hosts."""
        sizes = (self.fixed_bytes + n * self.host_bytes + _CHECK_BYTES for n in self.host_counts)
        return [-(-8 * size // 5) for size in sizes]


_PREFIX = "mc"
_BINDING_BYTES, _PUBLIC_KEY_BYTES, _PORT_BYTES, _CHECK_BYTES = 12, 32, 2, 3
_FORMATS = {
    "1": _Format(_BINDING_BYTES, 4, range(4)),
    "2": _Format(_BINDING_BYTES, 16, range(1, 3)),
    "3": _Format(_PUBLIC_KEY_BYTES, 4, range(4)),
    "4": _Format(_PUBLIC_KEY_BYTES, 16, range(1, 3)),
}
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

    def swarm_for(self, digest: str) -> str:
        """Under a lasting ticket, each manifest has a swarm of its own."""
        return f"{self.swarm}-{self.derive(f'swarm {digest}', 8).hex()}"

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
    """It names the one manifest of a share. In a lasting ticket, it is the publisher's key."""
    port: int = 0
    hosts: tuple[str, ...] = ()
    """Where the sharer runs its broker. There are none if it uses an existing one.

    A sharer that has no address yet gives 0.0.0.0, and is found by mDNS.
    """

    @property
    def is_lasting(self) -> bool:
        return len(self.binding) == _PUBLIC_KEY_BYTES

    def binds(self, digest: str) -> bool:
        return hmac.compare_digest(self.binding, self.secret.binding(digest))

    def at(self, hosts: Sequence[str], port: int) -> Self:
        """With as many of the hosts as fit. If any has IPv4, earlier releases can read it."""
        fitting = [host for host in hosts if ":" not in host] or hosts
        most = _FORMATS[self._version(fitting)].host_counts[-1]
        return replace(self, hosts=tuple(fitting[:most]), port=port)

    def _version(self, hosts: Sequence[str]) -> str:
        sizes = len(self.binding), 16 if any(":" in host for host in hosts) else 4
        return next(version for version, form in _FORMATS.items() if form[:2] == sizes)

    @property
    def text(self) -> str:
        start = _PREFIX + self._version(self.hosts)
        body = self.secret.value + self.binding + self.port.to_bytes(_PORT_BYTES)
        body += b"".join(ip_address(host).packed for host in self.hosts)
        checksum = hashlib.sha256(start.encode() + body).digest()[:_CHECK_BYTES]
        return start + base64.b32encode(body + checksum).decode().rstrip("=").lower()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Errors never quote it: with one letter wrong, it still gives the secret away."""
        word = _tidied(text)
        if not (match := re.match(f"{_PREFIX}([0-9])", word)):
            raise InputError(f"that is no ticket: one begins with {_PREFIX}1 or {_PREFIX}3")
        if not (form := _FORMATS.get(match[1])):
            raise InputError(
                f"the ticket has version {match[1]}: it is mistyped, or needs a newer Mergecast"
            )
        letters, lengths = word[match.end() :], form.lengths
        if len(letters) < lengths[form.host_counts.index(1)] and len(letters) not in lengths:
            raise InputError(f"the ticket is cut off after {len(word)} characters; copy all of it")
        if len(letters) in lengths and re.fullmatch("[a-z2-7]+", letters):
            body = base64.b32decode(letters.upper() + "=" * (-len(letters) % 8))[:-_CHECK_BYTES]
            binding_end, size = SECRET_BYTES + form.binding_bytes, form.host_bytes
            starts = range(form.fixed_bytes, len(body), size)
            ticket = cls(
                Secret(body[:SECRET_BYTES]),
                body[SECRET_BYTES:binding_end],
                int.from_bytes(body[binding_end : form.fixed_bytes]),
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
