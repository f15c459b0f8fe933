"""One agent, in one line of someone else's program."""

import time
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from mergecast.agents.driver import Driver, EventHandler, new_incarnation
from mergecast.agents.results import Agreement
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.protocol import InputError, bitmaps
from mergecast.protocol.errors import quoted
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.session.session import Session
from mergecast.protocol.session.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT, Settings

Brokers: TypeAlias = str | BrokerAddress | Sequence[str | BrokerAddress]


async def negotiate(
    broker: Brokers,
    *,
    swarm: str,
    id: str,  # noqa: A002
    has: Iterable[int],
    expect: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    on_event: EventHandler | None = None,
) -> Agreement:
    """Join `swarm` holding the packets numbered in `has`, and return the plan that all accept.

    Raises `InputError` for a bad argument or an id in use, and `SwarmError` after `timeout`
    seconds without headway. Cancelling it leaves the swarm cleanly.
    """
    settings = Settings(
        swarm=swarm, id=id, expect=expect, timeout=timeout, peer_timeout=peer_timeout
    )
    session = Session(settings, new_incarnation(), _bitmap(has), time.monotonic())
    concluded = await Driver(session, broker_addresses(broker), on_event).run()
    counters = session.counters
    return Agreement(
        concluded.plans[0],
        concluded.instance,
        concluded.view,
        counters.control_messages,
        dict(counters.dropped),
    )


def broker_addresses(brokers: Brokers) -> list[BrokerAddress]:
    given = [brokers] if isinstance(brokers, str | BrokerAddress) else list(brokers)
    if not given:
        raise InputError("no broker was given")
    try:
        return [BrokerAddress.parse(each) if isinstance(each, str) else each for each in given]
    except BrokerSettingError as error:
        raise InputError(str(error)) from None


def _bitmap(packets: Iterable[int]) -> int:
    return bitmaps.from_numbers(map(_checked_number, packets))


def _checked_number(packet: int) -> int:
    if not hasattr(packet, "__index__") or not 0 <= packet < MAX_PACKETS:
        raise InputError(
            f"a live swarm's packets are numbers from 0 to {MAX_PACKETS - 1:,}, "
            f"not {quoted(packet)}"
        )
    return packet
