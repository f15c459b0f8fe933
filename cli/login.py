"""From the options that name a broker to addresses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

from mergecast.broker import BrokerAddress
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError

Brokers = Annotated[
    list[str],
    option(
        "--broker",
        "mqtt[s]://[user:password@]host:port, or auto for mDNS. Repeat it for fallbacks.",
        "URL",
    ),
]
User = Annotated[str | None, option("--user", "The user name at the broker.", "NAME")]
Password = Annotated[
    str | None, option("--password", "Its password. Safer in MERGECAST_PASSWORD.", "TEXT")
]
CaFile = Annotated[str | None, option("--ca-file", "Certificates to trust for mqtts://.", "FILE")]


@dataclass(frozen=True)
class Login:
    """A user or password in a URL wins over these."""

    user: str | None
    password: str | None = field(repr=False)
    ca_file: str | None

    def find(self, urls: Sequence[str], terminal: Terminal, timeout: float) -> list[BrokerAddress]:
        return [
            self._applied(
                _discover(terminal, timeout) if url == "auto" else BrokerAddress.parse(url)
            )
            for url in urls
        ]

    def _applied(self, address: BrokerAddress) -> BrokerAddress:
        address = replace(
            address,
            username=address.username or self.user,
            password=address.password or self.password,
            ca_file=self.ca_file,
        )
        if address.password and not address.username:
            raise InputError("a password needs a user name: add --user")
        return address


def _discover(terminal: Terminal, timeout: float) -> BrokerAddress:
    from mergecast.broker.discovery import discover  # slow to import, and seldom needed

    terminal.note("looking for a broker by mDNS")
    address = run_until_stopped(discover(timeout, terminal.note))
    terminal.note(f"found {address}")
    return address
