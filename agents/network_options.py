"""Checking `--interface`, `--port` and `--advertise`."""

from typing import NamedTuple, Self

from mergecast.broker.interfaces import (
    addresses_of,
    is_a_host,
    is_loopback,
    is_offline,
    own_interfaces,
    parse_ip,
)
from mergecast.protocol import InputError
from mergecast.protocol.errors import listed, quoted

_MDNS_PORT = 5353


class Forwarding(NamedTuple):
    """Where others reach this member, if that is not where it listens."""

    host: str
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Self:
        host, port = text.strip(), None
        if not parse_ip(host) and ":" in host and not host.endswith("]"):
            host, _, digits = host.rpartition(":")
            is_number = digits.isascii() and digits.isdigit() and len(digits) <= 5
            port = checked_port(int(digits) if is_number else digits, "--advertise")
        name = host.strip("[]")
        # The system would take a mistyped address, or a bare port, for a short form of another.
        is_short_form = not parse_ip(name) and name.rpartition(".")[2].isdigit()
        found = [] if is_short_form else list(filter(is_a_host, addresses_of(name)))
        if found := [each for each in found if not each.startswith("fe80:")]:
            return cls(min(found, key=lambda each: ":" in each), port)
        raise InputError(
            f"--advertise takes the HOST or HOST:PORT at which others reach this machine, "
            f"and {quoted(host)} is no such address or known name"
        )


def checked_port(port: object, flag: str) -> int:
    if not isinstance(port, int) or not 0 < port < 65536:
        raise InputError(f"{flag} takes a port from 1 to 65535, not {quoted(port)}")
    if port == _MDNS_PORT:
        raise InputError(f"{flag} takes another port than {port}, which discovery needs")
    return port


def checked_interface(text: str) -> str:
    """Its adapter may be unplugged. Without a network, even the address may be yet to come."""
    usable = [each for each in own_interfaces(working=False) if not each.is_link_local]
    address = parse_ip(text)
    may_come = is_offline(own_interfaces()) and is_a_host(text) and not is_loopback(text)
    if not (may_come or address in [each.subnet.ip for each in usable]):
        raise InputError(
            f"--interface takes one of this machine's addresses, not {quoted(text)}: "
            f"it has {listed([str(each) for each in usable])}"
        )
    return str(address)
