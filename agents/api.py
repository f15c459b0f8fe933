"""One agent, in one line of someone else's program."""

import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import TypeAlias

from mergecast.agents.arguments import public
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.exclusions import Exclusions, Selection
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.driver import Driver, EventHandler, new_incarnation
from mergecast.agents.gate import Gate
from mergecast.agents.member import Member, lost_members
from mergecast.agents.network import Network
from mergecast.agents.results import Agreement, Repair
from mergecast.agents.roaming import check_choice
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.broker.interfaces import is_loopback
from mergecast.protocol import InputError, Manifest, bitmaps
from mergecast.protocol.errors import quoted
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT, Settings
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.quantities import bit_rate
from mergecast.protocol.session.session import Session

Brokers: TypeAlias = str | BrokerAddress | Sequence[str | BrokerAddress]

MANIFEST_DIGEST = re.compile("(?:sha256:)?([0-9a-f]{64})")


@public("stay")
async def negotiate(
    broker: Brokers,
    *,
    swarm: str,
    id: str,  # noqa: A002
    has: Iterable[int],
    expect: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    cost: float = 1,
    fair: bool = False,
    key: bytes | None = None,
    encrypt: bool = False,
    stay: Callable[[Agreement], object] | None = None,
    on_event: EventHandler | None = None,
) -> Agreement:
    """Join `swarm` holding the packets numbered in `has`, and return the plan that all accept.

    Raises `InputError` for a bad argument or an id in use, and `SwarmError` after `timeout`
    seconds without headway. Cancelling it leaves the swarm cleanly.

    With `stay`, the agent remains for later arrivals until it is cancelled, and calls `stay` with
    each result instead of returning. With a `key`, only agents with the same key take part,
    and with `encrypt` as well, nobody else can read them.
    """
    settings = Settings(
        swarm=swarm,
        id=id,
        expect=expect,
        timeout=timeout,
        peer_timeout=peer_timeout,
        cost=cost,
        fair=fair,
        key=key,
        encrypt=encrypt,
        stay=bool(stay),
    )
    session = Session(settings, new_incarnation(), _bitmap(has), time.monotonic())

    def result(concluded: Concluded) -> Agreement:
        sent, dropped = session.counters.control_messages, dict(session.counters.dropped)
        plan, instance = concluded.plans[0], concluded.instance
        lost = lost_members(session, instance.clients)
        return Agreement(plan, instance, concluded.view, sent, dropped, lost)

    def carry_on(concluded: Concluded) -> bool:
        if stay:
            stay(result(concluded))
        return bool(stay)

    brokers = broker_addresses(broker)
    async with _followed(Network(), brokers, on_event):
        return result(await Driver(session, brokers, on_event).run(carry_on))


@public("stay")
async def repair(
    broker: Brokers,
    *,
    swarm: str,
    id: str,  # noqa: A002
    manifest: Manifest | str,
    folder: str | os.PathLike[str],
    backup: bool = True,
    prune: bool = False,
    exclude: Iterable[str] = (),
    only: Iterable[str] = (),
    follow_links: bool = False,
    quick: bool = False,
    multicast: str | None = None,
    interface: str | None = None,
    port: int | None = None,
    advertise: str | None = None,
    rate: float | str | None = None,
    via: str = "broadcast",
    expect: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    cost: float = 1,
    fair: bool = False,
    key: bytes | None = None,
    encrypt: bool = False,
    stay: Callable[[Repair], object] | None = None,
    on_event: EventHandler | None = None,
) -> Repair:
    """Join `swarm`, make `folder` match the manifest, and help the others do the same.

    `manifest` may be just its digest, if another member has the manifest itself. Check the result's
    `complete`: a path that the disk refuses is among its `problems`, and stops nothing else. Errors
    are those of `negotiate`.

    `prune` moves what the manifest does not list into the backup. Unlisted paths that fit
    `exclude`, as in .gitignore, are never moved or read. `quick` trusts files that look as they did
    when a quick run last verified them. With patterns for `only`, all other paths are left alone.
    With `follow_links`, the agent serves what the folder's links point to, and changes nothing.

    With `multicast`, such as "239.255.77.1:7701", data goes by UDP from the address `interface`,
    as fast as the members take it, and at most at `rate` for all senders together. That is bits
    per second, or a text such as "90Mbit".

    With `via` "direct", members pull pieces from each other over TCP. With "auto", they measure,
    and pull where that is clearly sooner than the broadcast. The others call at `port`, or at
    the "HOST[:PORT]" to `advertise` if that is not this machine's own.
    """
    require_posix()
    channel = None if multicast is None else Channel.parse(multicast, bit_rate(rate))
    settings = Settings(
        channel=channel,
        via=via,
        swarm=swarm,
        id=id,
        expect=expect,
        timeout=timeout,
        peer_timeout=peer_timeout,
        cost=cost,
        fair=fair,
        key=key,
        encrypt=encrypt,
        stay=bool(stay),
    )
    options = Options(backup, prune, quick, Exclusions(exclude), only=Selection.of(only))
    options.check(manifest)
    if follow_links and (prune or options.only):
        raise InputError("--follow-links only serves, so it rules out --prune and --only")
    return await run_agent(
        broker,
        settings,
        manifest,
        folder,
        None if follow_links else options,
        follow_links=follow_links,
        network=Network(interface, port, advertise),
        stay=stay,
        on_event=on_event,
    )


async def run_agent(
    broker: Brokers,
    settings: Settings,
    manifest: Manifest | str,
    folder: str | os.PathLike[str],
    options: Options | None,
    *,
    follow_links: bool = False,
    network: Network | None = None,
    stay: Callable[[Repair], object] | None = None,
    on_event: EventHandler | None = None,
) -> Repair:
    """The agent under `repair`. Without `options` it only serves, and alters nothing."""
    network, tell = network or Network(), on_event or (lambda _: None)
    truth = _checked_digest(manifest) if isinstance(manifest, str) else manifest
    brokers = broker_addresses(broker)
    await network.face(brokers[0].host)
    if is_loopback(network.source or ""):
        network.keep_links_local()
    if settings.channel:
        check_choice(network, settings.channel, tell)
    with (
        Gate.on(network) if settings.offer else nullcontext() as gate,
        Member.at(
            Root(Path(folder), follow_links), truth, settings, options, network, gate
        ) as member,
    ):
        async with _followed(network, brokers, on_event):
            return await member.run(brokers, on_event, stay)


def _followed(
    network: Network, brokers: Sequence[BrokerAddress], on_event: EventHandler | None
) -> AbstractAsyncContextManager[Network]:
    """A broker on loopback needs no network, so its users are not told of one."""
    is_local = is_loopback(brokers[0].host)
    return network.followed(on_event if on_event and not is_local else lambda _: None)


def _checked_digest(text: str) -> str:
    if not (match := MANIFEST_DIGEST.fullmatch(text.strip().lower())):
        raise InputError(f"a manifest's digest is 64 hexadecimal digits, not {quoted(text)}")
    return match[1]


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
