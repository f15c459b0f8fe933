"""One agent, in one line of someone else's program."""

import asyncio
import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeAlias, TypeVar

from mergecast.agents.disk.exclusions import Exclusions
from mergecast.agents.disk.serving import ReadOnlyStore
from mergecast.agents.disk.store import FolderStore, Options
from mergecast.agents.disk.tree import Tree
from mergecast.agents.driver import Driver, EventHandler, new_incarnation, outlast
from mergecast.agents.results import Agreement, Repair
from mergecast.agents.udp import joined, likely_interface
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.protocol import InputError, Manifest, bitmaps
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT, Settings
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.session.session import Session

Brokers: TypeAlias = str | BrokerAddress | Sequence[str | BrokerAddress]
_Result = TypeVar("_Result")

MANIFEST_DIGEST = re.compile("(?:sha256:)?([0-9a-f]{64})")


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
        lost = _lost_members(session, instance.clients)
        return Agreement(plan, instance, concluded.view, sent, dropped, lost)

    driver = Driver(session, broker_addresses(broker), on_event)
    return result(await driver.run(_staying(stay, result)))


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
    quick: bool = False,
    multicast: str | None = None,
    interface: str | None = None,
    rate: float | None = None,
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
    when a quick run last verified them.

    With `multicast`, such as "239.255.77.1:7701", data goes by UDP from the address `interface`,
    as fast as the members take it, and at most at `rate` bits per second for all senders together.
    """
    channel = None if multicast is None else Channel.parse(multicast, rate)
    settings = Settings(
        channel=channel,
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
    options = Options(backup=backup, prune=prune, quick=quick, exclude=Exclusions(exclude))
    options.check(manifest)
    return await run_agent(
        broker,
        settings,
        manifest,
        folder,
        options,
        interface=interface,
        stay=stay,
        on_event=on_event,
    )


async def run_agent(
    broker: Brokers,
    settings: Settings,
    manifest: Manifest | str,
    folder: str | os.PathLike[str],
    options: Options | None = None,
    *,
    read_only: bool = False,
    interface: str | None = None,
    stay: Callable[[Repair], object] | None = None,
    on_event: EventHandler | None = None,
) -> Repair:
    """The agent under `repair`. With `read_only` it only serves, and alters nothing."""
    channel = settings.channel
    subject = _checked_digest(manifest) if isinstance(manifest, str) else manifest
    brokers = broker_addresses(broker)
    with ExitStack() as stack:
        udp = None
        if channel:
            interface = interface or await asyncio.to_thread(likely_interface, brokers[0], channel)
            udp = stack.enter_context(joined(channel, interface))
        tree = stack.enter_context(Tree.claim(Path(folder), to_write=not read_only))
        stores: dict[Layout, ReadOnlyStore] = {}

        def open_store(layout: Layout) -> ReadOnlyStore:
            if layout not in stores:
                stores[layout] = (
                    ReadOnlyStore(tree, layout) if read_only else FolderStore(tree, layout, options)
                )
                stack.callback(stores[layout].close)
            return stores[layout]

        session = Session(settings, new_incarnation(), subject, time.monotonic())

        def result(_: Concluded) -> Repair:
            (store,) = stores.values()
            store.confirm()
            if store.holdings.manifest.version == 1 and not read_only:
                store.holdings.problems.refuse_if_in_the_way()
            return _repair_result(session, store)

        driver = Driver(session, brokers, on_event, open_store, udp)
        concluded = await driver.run(_staying(stay, result))
        summing_up = asyncio.ensure_future(asyncio.to_thread(result, concluded))
        try:
            await asyncio.wait([summing_up])  # Unlike a plain await, this never cancels it.
            return summing_up.result()
        finally:
            await outlast(summing_up)


def _staying(
    stay: Callable[[_Result], object] | None, result: Callable[[Concluded], _Result]
) -> Callable[[Concluded], bool]:
    def carry_on(concluded: Concluded) -> bool:
        if stay:
            stay(result(concluded))
        return bool(stay)

    return carry_on


def _repair_result(session: Session, store: ReadOnlyStore) -> Repair:
    assert session.folder
    ledger, view, first = session.folder.ledger, session.view, session.first_agreed
    assert ledger
    assert view
    assert first
    files, plans = ledger.layout.manifest.files, first.negotiator.plans()
    holdings = {id_: gone.has for id_, gone in session.departures.items()}
    holdings |= {address.id: hello.bitmap for address, hello in view.seating.members.items()}
    del holdings[session.me.id]
    missing = ledger.layout.missing(ledger.has | ledger.unwritable)
    return Repair(
        manifest=session.folder.digest,
        members=view.seating.ids,
        incomplete_files=tuple(files[n].path for n in ledger.layout.incomplete_files(ledger.has)),
        backup=store.backup,
        problems=store.holdings.problems.causes,
        **{**vars(session.counters), "dropped": dict(session.counters.dropped)},
        rates={
            id_: sum(code.rates[seat] for code in first.negotiator.codes)
            for seat, id_ in enumerate(first.seating.ids)
        },
        sum_rate=first.negotiator.sum_rate,
        minimum=plans[0].sum_rate if len(plans) == 1 else merge_all(first.instance.has_sets).alpha,
        uncoded_broadcast=first.instance.uncoded_broadcast,
        unicast=first.instance.unicast,
        lost_members=_lost_members(session, view.seating.ids),
        holders_of_missing=tuple(id_ for id_, has in holdings.items() if has & missing),
    )


def _lost_members(session: Session, members: Sequence[str]) -> tuple[str, ...]:
    gone = session.departures
    return tuple(id_ for id_ in gone if gone[id_].is_loss and id_ not in members)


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
