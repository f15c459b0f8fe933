"""Broker URLs."""

import ssl
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from mergecast.broker.errors import BrokerSettingError
from mergecast.broker.interfaces import with_port

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerAddress:
    """Where a broker is, and how to log in. Neither `str` nor `repr` shows the password."""

    host: str
    port: int = 1883
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    """Certificates to trust for `mqtts`, in place of the system's."""

    def __post_init__(self) -> None:
        check_login(self.username, self.password)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt://[user:password@]host[:port]`, or the same with `mqtts`."""
        # Errors never quote the URL: a mistyped one may hold a password anywhere.
        form = "a broker URL looks like mqtt://host[:port] or mqtts://host[:port]"
        if "@" in url:
            form += "; in user:password@ before the host, percent-encode / ? #"
        try:
            parts = urlsplit(url.strip())
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise BrokerSettingError(f"the host or port is not valid: {form}") from None
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or port == 0:
            raise BrokerSettingError(f"the scheme, host or port is missing: {form}")
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise BrokerSettingError(f"nothing may follow the port: {form}")
        return cls(
            parts.hostname,
            port or _DEFAULT_PORTS[parts.scheme],
            parts.scheme == "mqtts",
            unquote(parts.username) if parts.username else None,
            None if parts.password is None else unquote(parts.password),
        )

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            if self.ca_file:  # the user expects encryption, so do not quietly go without
                raise BrokerSettingError(f"a CA file needs an mqtts:// URL, not {self}")
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise BrokerSettingError(f"cannot use the CA file {self.ca_file}: {cause}") from None
        # Python 3.13 changed the defaults. It refuses a CA from a plain `openssl req -x509`, and
        # lets a chain end at any trusted certificate. Every version takes what either would.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{with_port(self.host, self.port)}"


@dataclass(frozen=True)
class DiscoveredAddress(BrokerAddress):
    """The broker can be found again by its `advert` when its machine gets another address."""

    advert: str = field(default="", compare=False)


def check_login(username: str | None, password: str | None) -> None:
    try:
        is_valid = all(len((text or "").encode()) < 65536 for text in (username, password))
    except UnicodeEncodeError:
        is_valid = False
    if not is_valid:
        raise BrokerSettingError("the user and password must be UTF-8 text of under 64 KiB")


def parse_listen(text: str) -> tuple[str, int]:
    """Read `HOST:PORT`. Port 0 asks for any free one."""
    host, _, port = text.rpartition(":")
    if not host or not (port.isascii() and port.isdigit()) or len(port) > 5 or int(port) > 65535:
        raise BrokerSettingError(f"cannot listen on {text[:80]!r}: expected HOST:PORT")
    return host.removeprefix("[").removesuffix("]"), int(port)
