"""A member's one TCP port. Links and the broker's clients share it, so one firewall rule does.

A caller's first byte tells which it is: a link's greeting begins with `m`, and MQTT never does.
"""

import asyncio
import errno
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeAlias

from mergecast.agents.network import ANY, Network
from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.protocol import InputError

FIRST_BYTE_TIMEOUT = 10.0
MAX_SILENT = 512
"""Callers that have yet to send a byte. Another pushes out the oldest."""

_BACKLOG, _ACCEPTED_AT_ONCE, _REST = 1024, 32, 0.1
_FREEBIND = 15  # Linux, for both families
_FIRST_BYTE_OF_A_LINK = b"m"

Taker: TypeAlias = Callable[[socket.socket], None]
"""It owns the connection from then on."""


class Gate:
    def __init__(self, listen_on: str, port: int = 0) -> None:
        """Raises `OSError` if the port cannot be had. It needs a running event loop."""
        self.links: Taker | None = None
        self.broker: Taker | None = None
        self._loop = asyncio.get_running_loop()
        self._most_silent = min(MAX_SILENT, raise_descriptor_limit() // 4)
        self._silent: dict[socket.socket, asyncio.TimerHandle] = {}
        self._listeners = [_listener(listen_on, port)]
        self.port: int = self._listeners[0].getsockname()[1]
        if listen_on == ANY:
            with suppress(OSError):  # The system may have no IPv6.
                self._listeners.append(_listener("::", self.port))
        for listener in self._listeners:
            self._watch(listener)

    @classmethod
    def on(cls, network: Network, *preferred: int) -> Self:
        """At the port that the user has fixed, or else the first of these or any that is free."""
        try:
            return cls(network.listen_on, network.port or next(iter(preferred), 0))
        except OSError as error:
            if preferred and not network.port:
                return cls.on(network, *preferred[1:])
            hint = "; each member on one machine needs its own" * (error.errno == errno.EADDRINUSE)
            port = f"TCP port {network.port}" if network.port else "a TCP port"
            raise InputError(f"cannot listen on {port}: {error.strerror}{hint}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for caller in list(self._silent):
            self._turn_away(caller)
        while self._listeners:
            self._loop.remove_reader(listener := self._listeners.pop())
            listener.close()

    def _watch(self, listener: socket.socket) -> None:
        if listener in self._listeners:
            self._loop.add_reader(listener, self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(_ACCEPTED_AT_ONCE):
            try:
                caller, _ = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError:  # The system is out of descriptors, and asking on would only spin.
                self._loop.remove_reader(listener)
                self._loop.call_later(_REST, self._watch, listener)
                return
            caller.setblocking(False)
            if self.links and self.broker:
                self._await_first_byte(caller)
            else:
                _hand_over(caller, self.links or self.broker)

    def _await_first_byte(self, caller: socket.socket) -> None:
        if len(self._silent) >= self._most_silent:
            self._sort(next(iter(self._silent)))
        self._silent[caller] = self._loop.call_later(FIRST_BYTE_TIMEOUT, self._sort, caller)
        self._loop.add_reader(caller, self._sort, caller)

    def _sort(self, caller: socket.socket) -> None:
        first = b""
        with suppress(OSError):
            first = caller.recv(1, socket.MSG_PEEK)
        if not first:
            self._turn_away(caller)
            return
        self._forget(caller)
        _hand_over(caller, self.links if first == _FIRST_BYTE_OF_A_LINK else self.broker)

    def _turn_away(self, caller: socket.socket) -> None:
        self._forget(caller)
        caller.close()

    def _forget(self, caller: socket.socket) -> None:
        self._silent.pop(caller).cancel()
        self._loop.remove_reader(caller)


def _hand_over(caller: socket.socket, taker: Taker | None) -> None:
    if taker:
        taker(caller)
    else:
        caller.close()


def _listener(host: str, port: int) -> socket.socket:
    is_ipv6 = ":" in host
    listener = socket.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if is_ipv6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if sys.platform == "linux":  # The address of `--interface` may be yet to come.
            with suppress(OSError):
                listener.setsockopt(socket.IPPROTO_IP, _FREEBIND, 1)
        listener.bind((host, port))
        listener.listen(_BACKLOG)
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener
