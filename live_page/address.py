"""Where the page listens, and the names by which it may be asked for."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from typing import Self

from mergecast.protocol.errors import InputError, quoted

_HOST = r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9._-]{1,253}))"
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class PageAddress:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(rf"(?:{_HOST}?:)?([0-9]{{1,5}})", text.strip())
        if not match or int(match[3]) > 65535:
            raise InputError(f"--web takes PORT or HOST:PORT, such as 8080, not {quoted(text)}")
        return cls((match[1] or match[2] or "127.0.0.1").lower(), int(match[3]))

    @property
    def url(self) -> str:
        host = _LOOPBACK_FOR.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}/"

    def listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            (*_, endpoint), *_ = socket.getaddrinfo(
                self.host, self.port, family, socket.SOCK_STREAM
            )
            return socket.create_server(endpoint[:2], family=family)
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
            raise InputError(f"--web cannot listen on {self.host}:{self.port}: {cause}") from None

    def answers_to(self, host_header: str) -> bool:
        """Another site can point a name of its own at us, and then read the page as its own.

        It cannot do that with a numeric address. The port is free, as it may be forwarded.
        """
        if not (match := re.fullmatch(rf"{_HOST}(?::[0-9]{{1,5}})?", host_header)):
            return False
        name = (match[1] or match[2]).lower().removesuffix(".")
        names = {"localhost", self.host}
        if self.host in _LOOPBACK_FOR:
            own = socket.gethostname().lower()
            names |= {own, f"{own.partition('.')[0]}.local"}
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in names
        return True
