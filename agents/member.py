"""A session with what it repairs by: its folder, its multicast socket, and its result."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self, TypeVar

from mergecast.agents.disk.serving import ReadOnlyStore
from mergecast.agents.disk.store import FolderStore, Options
from mergecast.agents.disk.tree import Tree
from mergecast.agents.driver import Driver, EventHandler, new_incarnation, outlast
from mergecast.agents.results import Repair
from mergecast.agents.udp import MulticastSocket, joined
from mergecast.broker import BrokerAddress
from mergecast.broker.link import Finder
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.session.session import Session

_Result = TypeVar("_Result")


class Member:
    def __init__(
        self, session: Session, tree: Tree, udp: MulticastSocket | None, options: Options | None
    ) -> None:
        """Without `options` it only serves."""
        self.session, self.tree = session, tree
        self.trusts: Callable[[str, os.stat_result], bool] | None = None
        """For one that only serves: whether a file needs no hashing."""
        self._udp, self._options = udp, options
        self._store: ReadOnlyStore | None = None

    @classmethod
    @contextmanager
    def at(
        cls,
        folder: Path,
        manifest: Manifest | str,
        settings: Settings,
        options: Options | None,
        interface: str | None,
        *,
        read_only: bool = False,
    ) -> Iterator[Self]:
        with ExitStack() as stack:
            udp = None
            if settings.channel:
                assert interface
                udp = stack.enter_context(joined(settings.channel, interface))
            tree = stack.enter_context(Tree.claim(folder, to_write=not read_only))
            session = Session(settings, new_incarnation(), manifest, time.monotonic())
            member = cls(session, tree, udp, None if read_only else options or Options())
            stack.callback(member._close)
            yield member

    def driver(
        self, brokers: Sequence[BrokerAddress] | Finder, on_event: EventHandler | None
    ) -> Driver:
        return Driver(self.session, brokers, on_event, self._open_store, self._udp)

    async def run(
        self,
        brokers: Sequence[BrokerAddress] | Finder,
        on_event: EventHandler | None,
        stay: Callable[[Repair], object] | None,
    ) -> Repair:
        await self.driver(brokers, on_event).run(staying(stay, lambda _: self.result()))
        summing_up = asyncio.ensure_future(asyncio.to_thread(self.result))
        try:
            await asyncio.wait([summing_up])  # Unlike a plain await, this never cancels it.
            return summing_up.result()
        finally:
            await outlast(summing_up)

    def result(self) -> Repair:
        """After a conclusion. It looks at the files once more."""
        store = self._store
        assert store
        store.confirm()
        if store.holdings.manifest.version == 1 and self._options:
            store.holdings.problems.refuse_if_in_the_way()
        return _repair_result(self.session, store)

    def _open_store(self, layout: Layout) -> ReadOnlyStore:
        if not self._store and self._options:
            self._store = FolderStore(self.tree, layout, self._options)
        elif not self._store:
            self._store = ReadOnlyStore(self.tree, layout)
            self._store.holdings.trusts = self.trusts
        return self._store

    def _close(self) -> None:
        if self._store:
            self._store.close()


def staying(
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
        lost_members=lost_members(session, view.seating.ids),
        holders_of_missing=tuple(id_ for id_, has in holdings.items() if has & missing),
    )


def lost_members(session: Session, members: Sequence[str]) -> tuple[str, ...]:
    gone = session.departures
    return tuple(id_ for id_ in gone if gone[id_].is_loss and id_ not in members)
