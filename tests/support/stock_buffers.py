"""Runs the command line with the socket buffers of an ordinary user on a stock Linux kernel.

The limits are the whole machine's, and no namespace has its own, so they are imitated here.
"""

import errno
import socket
import sys

COMMAND = [sys.executable, "-P", __file__]

_LIMIT = 212_992
_FORCING = (32, 33)


def setsockopt(self, level, option, value):
    if level == socket.SOL_SOCKET and option in _FORCING:
        raise PermissionError(errno.EPERM, "Operation not permitted")
    if level == socket.SOL_SOCKET and option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        value = min(value, _LIMIT)
    socket.SocketType.setsockopt(self, level, option, value)


if __name__ == "__main__":
    from mergecast.cli.__main__ import main

    socket.socket.setsockopt = setsockopt
    main()
