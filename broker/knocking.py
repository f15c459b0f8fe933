"""Asking whether a broker is at an address, and lets us in."""

import asyncio
import errno
from collections.abc import Callable
from enum import Enum, auto

from mergecast.broker.address import BrokerAddress
from mergecast.broker.connection import connect
from mergecast.broker.errors import BrokerError, BrokerSettingError

KNOCK_TIMEOUT = 3.0

_NO_ROUTE = errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT


class Answer(Enum):
    WELCOME = auto()
    OTHER_LOGIN = auto()
    CLOSED = auto()
    """The machine is there, and no broker is on that port."""
    SILENCE = auto()
    NO_ROUTE = auto()
    """This machine is on no network that leads there."""


async def knock(address: BrokerAddress, on_open: Callable[[], None] = lambda: None) -> Answer:
    """`on_open` is called once the port has accepted the call, which it does however busy it is."""
    try:
        # The MQTT client connects in a thread, which a silent host would hold for seconds.
        async with asyncio.timeout(KNOCK_TIMEOUT):
            (await asyncio.open_connection(address.host, address.port))[1].close()
        on_open()
        async with connect(address, lambda *_: None):
            return Answer.WELCOME
    except BrokerSettingError:
        return Answer.OTHER_LOGIN
    except (ConnectionRefusedError, BrokerError):
        return Answer.CLOSED
    except OSError as error:
        return Answer.NO_ROUTE if error.errno in _NO_ROUTE else Answer.SILENCE
