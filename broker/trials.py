"""Finding out by experiment what a broker objects to. An ordinary broker never gives cause.

Each trial has a connection of its own. A failure counts only if it happens twice with the broker
in reach, so an outage is not taken for a limit: it raises a plain `BrokerError`.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence

from mergecast.broker.address import BrokerAddress
from mergecast.broker.connection import Connection, connect
from mergecast.broker.echoes import Suspect
from mergecast.broker.errors import BrokerSettingError, HungUpError
from mergecast.broker.spelling import is_at_risk
from mergecast.broker.traits import KEEP_ALIVES, Traits, bytes_of

ECHO_TIMEOUT = 1.5
"""Seconds after the acknowledgement, on top of a few round trips."""

SMALLEST_PAYLOAD = 512
"""A broker that takes less than this is of no use."""

_LONGEST_NAME_BYTES = 256
_PAUSE = 0.05  # for a broker at its max_connections to free the place that we have just left
_MODEST = Traits(qos=0, keep_alive=KEEP_ALIVES[-1], allows_retain=False)


def too_large(address: BrokerAddress, size: int) -> BrokerSettingError:
    return BrokerSettingError(
        f"{address} refuses a message of {size:,} bytes that cannot be split: raise its "
        "max_packet_size or message_size_limit (2097152 is always enough)"
    )


class Trials:
    def __init__(
        self, address: BrokerAddress, filters: Sequence[str], spare_topic: str | None
    ) -> None:
        """Nobody listens on the `spare_topic`."""
        self._address = address
        self._filters = filters
        self._spare = spare_topic

    async def find_terms(self, traits: Traits, will_topic: str | None) -> Traits:
        """Which of the things that we ask for makes the broker hang up?"""

        async def accepts(terms: Traits, topic: str | None = will_topic) -> bool:
            async def withdraw(connection: Connection) -> None:
                if topic:
                    await connection.unless_lost(connection.publish(topic, b"", retain=True))
                    await connection.round_trip(topic)

            return await self._survives(terms, topic, withdraw)

        await self._reach()
        if not await self._survives(_MODEST, None, lambda each: each.subscribe(self._filters)):
            raise self._denied(f"subscribing to {', '.join(self._filters)}")
        if not await accepts(_MODEST):
            raise self._denied(f"publishing on {will_topic}")
        for keep_alive in KEEP_ALIVES:
            if await accepts(_MODEST._replace(keep_alive=keep_alive), None):
                break
        return traits._replace(
            keep_alive=keep_alive,
            qos=int(await accepts(_MODEST._replace(qos=1))),
            allows_retain=await accepts(_MODEST._replace(allows_retain=True)),
        )

    async def splits_at_dots(self, traits: Traits) -> bool:
        if not self._spare or not is_at_risk(self._spare):
            return False
        return await self._echo(traits, self._spare, b"?") not in (None, self._spare)

    async def check_inboxes(self, traits: Traits) -> None:
        if self._spare and not await self._echo(traits, self._spare, b"?"):
            raise self._inboxes_denied(self._spare)

    async def explain(self, traits: Traits, suspect: Suspect, topic: str) -> Traits:
        """Why did a message on `topic`, as the broker spells it, not get through?"""
        if not (spare := self._spare):
            return traits
        payload = suspect.message.payload

        async def carries(size: int) -> bool:
            filler = bytes(max(2, size - bytes_of(spare, b"")))
            return bool(await self._echo(traits, spare, filler, marker=b"?"))

        if not await self._echo(traits, spare, b"?"):
            if not suspect.comes_back:  # It was for an inbox, which is under the same rules.
                raise self._inboxes_denied(spare)
            # We may not use the spare topic, so a repeat of the message is the only test.
            if await self._echo(traits, topic, payload):
                return traits  # A swarm that gets by without inboxes is left to it.
            if await self._echo(traits, topic, b"?"):  # It is too large, but we cannot measure.
                raise self._inboxes_denied(spare)
            raise self._denied(f"publishing or reading {topic}")
        if await carries(refused := suspect.size):
            if suspect.comes_back and not await self._echo(traits, topic, payload):
                raise self._denied(f"publishing or reading {topic}")
            return traits
        # Halving costs less than one more message of the first size, which suits a slow link.
        reserve = bytes_of(spare, b"") + _LONGEST_NAME_BYTES
        while (size := refused // 2) >= reserve + SMALLEST_PAYLOAD:
            if await carries(size):
                return traits._replace(too_large=refused, largest_payload=size - reserve)
            refused = size
        raise too_large(self._address, refused)

    def _inboxes_denied(self, spare: str) -> BrokerSettingError:
        return self._denied(f"publishing or reading {spare.rsplit('/', 2)[0]}/#")

    def _denied(self, what: str) -> BrokerSettingError:
        return BrokerSettingError(
            f"{self._address} does not allow {what}: its access rules (acl_file in Mosquitto) "
            "must let this user read and write the swarm's topics, at their length and depth"
        )

    async def _reach(self) -> None:
        await asyncio.sleep(_PAUSE)
        try:
            async with connect(self._address, lambda *_: None, traits=_MODEST):
                pass
        except HungUpError as error:
            if error.setting:
                raise BrokerSettingError(f"{self._address} {error.setting}") from None
            raise
        await asyncio.sleep(_PAUSE)

    async def _survives(
        self, traits: Traits, will_topic: str | None, act: Callable[[Connection], Awaitable[None]]
    ) -> bool:
        for _ in range(2):
            try:
                async with connect(
                    self._address, lambda *_: None, will_topic=will_topic, traits=traits
                ) as connection:
                    await act(connection)
                    return True
            except HungUpError:
                await self._reach()
        return False

    async def _echo(
        self, traits: Traits, topic: str, payload: bytes, marker: bytes | None = None
    ) -> str | None:
        """The topic on which a message comes back. A `marker` behind it saves waiting in vain."""
        heard: dict[bytes, str] = {}
        ended = asyncio.Event()

        def receive(its_topic: str, its_payload: bytes, _: bool) -> None:
            if its_payload in (payload, marker):
                heard[its_payload] = its_topic
                ended.set()

        for _ in range(2):
            try:
                async with connect(self._address, receive, traits=traits) as connection:
                    started = time.monotonic()
                    await connection.subscribe([topic])
                    for each in filter(None, (payload, marker)):
                        await connection.unless_lost(connection.publish(topic, each))
                    await connection.round_trip(topic)
                    patience = ECHO_TIMEOUT + 2 * (time.monotonic() - started)
                    await _wait_for_echo(connection, ended, patience, topic)
                    return heard.get(payload)
            except HungUpError:
                await self._reach()
        return None


async def _wait_for_echo(
    connection: Connection, ended: asyncio.Event, patience: float, topic: str
) -> None:
    while not ended.is_set():
        try:
            await asyncio.wait_for(ended.wait(), patience)
        except TimeoutError:
            await connection.round_trip(topic)  # a broker that has stalled is not refusing
            if not connection.is_receiving():
                return


def spare_topic_beside(topic: str) -> str:
    """As long and as deep as `topic`, and under the same access rules."""
    stem, _, last = topic.rpartition("/")
    return f"{stem}/{secrets.token_hex(len(last))[: len(last)]}"
