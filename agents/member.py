"""A session with what it repairs by: its folder, its multicast socket, and its result."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from mergecast.agents.chores import Chores
from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.changes import changed_paths
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.store import FolderStore
from mergecast.agents.driver import Driver, EventHandler, in_thread, new_incarnation
from mergecast.agents.gate import Gate
from mergecast.agents.network import Network
from mergecast.agents.results import Repair
from mergecast.agents.roaming import Roaming
from mergecast.agents.udp import MulticastSocket
from mergecast.broker import BrokerAddress
from mergecast.broker.link import Finder
from mergecast.protocol import Manifest
from mergecast.protocol.errors import listed
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Counters
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.session.session import Session
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.ledger import Ledger
from mergecast.protocol.transfer.stages import Finishing, Hashing

if TYPE_CHECKING:
    from mergecast.agents.links import Links

_SHORTEST_PAUSE = 2.0
_PAUSE_PER_LOOK = 50  # Looking for changes takes at most a fiftieth of the time.
_MOST_NAMED = 4
_NO_PLAN: dict[str, Any] = {"sum_rate": 0, "minimum": 0, "uncoded_broadcast": 0, "unicast": 0}


class Member:
    def __init__(
        self,
        session: Session,
        store: FolderStore,
        udp: MulticastSocket | None,
        links: "Links | None",
        roaming: Roaming,
        root: Root,
    ) -> None:
        self.session, self.chores = session, Chores(store)
        self._store, self._root = store, root
        self._sockets = udp, links, roaming
        self._tell: EventHandler = lambda _: None
        self._concluded: Repair | None = None
        """The session's part of a result that has not been passed on yet."""
        self._has_concluded = asyncio.Event()
        self._named: dict[str, set[str]] = {"changed": set(), "replaced": set(), "pruned": set()}

    @classmethod
    @contextmanager
    def at(
        cls,
        root: Root,
        manifest: Manifest | str,
        settings: Settings,
        options: Options | None,
        network: Network,
        gate: Gate | None,
        store: Callable[[FileSystem, Options | None], FolderStore] = FolderStore,
    ) -> Iterator[Self]:
        """Without `options` it only serves. It needs a `gate` if it takes part in pulls."""
        with ExitStack() as stack:
            udp = None
            if settings.channel:
                udp = MulticastSocket(settings.channel, network.port or 0)
                stack.callback(udp.close)
            roaming = Roaming(network, settings, udp, gate.port if gate else None)
            fs = stack.enter_context(root.opened(claim=bool(options)))
            me, links = Address(settings.id, new_incarnation()), None
            if settings.offer:
                from mergecast.agents.links import Links  # Its ciphers are slow to import.

                assert gate
                digest = manifest if isinstance(manifest, str) else manifest.digest
                links = Links(network, gate, settings, digest, me)
            session = Session(roaming.settings, me.incarnation, manifest, time.monotonic())
            yield cls(session, store(fs, options), udp, links, roaming, root)

    async def run(
        self,
        brokers: Sequence[BrokerAddress] | Finder,
        on_event: EventHandler | None,
        stay: Callable[[Repair], object] | None,
    ) -> Repair:
        """To its first result. With `stay` it passes on each, until it is cancelled."""
        if stay:
            await self.stay(brokers, on_event, stay, lambda: False)
            raise AssertionError("staying ends only by cancellation")
        async with self._driver(brokers, on_event) as driver:
            await driver.run()
            return await self._sum_up(_repair_result(self.session))

    async def stay(
        self,
        brokers: Sequence[BrokerAddress] | Finder,
        on_event: EventHandler | None,
        on_result: Callable[[Repair], object],
        until: Callable[[], bool],
    ) -> None:
        async with self._driver(brokers, on_event) as driver:
            await self._stay(driver, on_result, until)

    @asynccontextmanager
    async def _driver(
        self, brokers: Sequence[BrokerAddress] | Finder, on_event: EventHandler | None
    ) -> AsyncIterator[Driver]:
        self._tell = on_event or self._tell
        try:
            yield Driver(self.session, brokers, on_event, self.chores, *self._sockets)
        finally:  # A run that fails or is stopped has no result to name its losses.
            try:
                await in_thread(self.chores.do_all)
            finally:
                outcome = await in_thread(self._store.close)
            for text in self.chores.take_notices():
                self._tell(Notice(text))
            self._name_losses(sorted(outcome.replaced), outcome.pruned)

    async def _stay(
        self, driver: Driver, stay: Callable[[Repair], object], until: Callable[[], bool]
    ) -> None:
        def on_concluded() -> None:
            self._concluded = _repair_result(self.session)
            self._has_concluded.set()

        def is_done() -> bool:
            return any(task.done() for task in tasks) or (not self._concluded and until())

        tasks = [
            *map(asyncio.create_task, (self._pass_on_results(stay, driver), self._watch(driver)))
        ]
        try:
            for task in tasks:
                task.add_done_callback(lambda _: driver.wake())
            await driver.run_until(is_done, on_concluded)
            for task in (task for task in tasks if task.done()):
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _pass_on_results(self, stay: Callable[[Repair], object], driver: Driver) -> None:
        """Beside the driver, which must go on answering. Only the latest result waits."""
        is_first = True
        while await self._has_concluded.wait():
            self._has_concluded.clear()
            concluded = self._concluded
            assert concluded
            stay(await self._sum_up(concluded, is_first=is_first))
            self._concluded = None if self._concluded is concluded else self._concluded
            is_first = False
            driver.wake()

    async def _sum_up(self, concluded: Repair, *, is_first: bool = True) -> Repair:
        report = await in_thread(self._store.report)
        if is_first:  # The result names them, and it is the only one that a command shows.
            self._named["replaced"].update(report.replaced)
            self._named["pruned"].update(report.pruned)
        self._name_losses(report.replaced, report.pruned)
        self._name_changes(report.changed)
        return replace(
            concluded,
            incomplete_files=tuple(filter(self._store.selects, concluded.incomplete_files)),
            backup=report.backup,
            problems=report.problems,
            replaced=tuple(report.replaced),
            pruned=tuple(report.pruned),
        )

    async def _watch(self, driver: Driver) -> None:
        pause, paths = _SHORTEST_PAUSE, list[str]()
        while True:
            await asyncio.sleep(pause)
            if self._store.needs_watching:
                began, tree = time.monotonic(), self._store.tree
                # What is added to a share is not passed on. In a copy it is the user's business.
                look = partial(
                    changed_paths, self._root, tree, with_folders=self._store.is_read_only
                )
                before, paths = paths, await asyncio.to_thread(look)
                if paths != before:
                    driver.call_soon(partial(self.session.tell_of_changes, paths))
                self._name_changes(paths)
                pause = max(_SHORTEST_PAUSE, _PAUSE_PER_LOOK * (time.monotonic() - began))

    def _name_changes(self, paths: Iterable[str]) -> None:
        if names := self._not_yet_named(
            "changed", ("the folder" if p == "." else p for p in paths)
        ):
            advice = (
                "the ticket is for the folder as it was, so share again to pass that on"
                if self._store.is_read_only
                else "that stays as it is, and only what still matches is served"
            )
            self._tell(Notice(f"{names} changed; {advice}"))

    def _name_losses(self, replaced: Iterable[str], pruned: Iterable[str]) -> None:
        for verb, paths in (("replaced", replaced), ("pruned", pruned)):
            if names := self._not_yet_named(verb, paths):
                advice = "; `mergecast undo` takes that back" if self._store.keeps_backups else ""
                self._tell(Notice(f"{verb} {names}{advice}"))

    def _not_yet_named(self, topic: str, paths: Iterable[str]) -> str:
        new = [path for path in paths if path not in self._named[topic]]
        self._named[topic].update(new)
        return listed(new, _MOST_NAMED)


async def repair_alone(store: FolderStore, manifest: Manifest, tell: EventHandler) -> Repair:
    """With what the folder itself has, and no swarm."""

    async def run(job: Callable[[Store], jobs.Result]) -> jobs.Result:
        result = await in_thread(partial(store.run, layout, job))
        for text in store.take_notices():
            tell(Notice(text))
        ledger.apply(result)
        return result

    layout = await in_thread(partial(Layout, manifest))
    ledger = Ledger(layout)
    try:
        hashing, finishing = Hashing(tell, takes_a_sample=False), Finishing()
        while task := finishing.next_task(ledger) if hashing.is_done else hashing.next_task(layout):
            task.then(await run(task.run))
        report = await in_thread(store.report)
    finally:
        await in_thread(store.close)
    lacking = (manifest.files[number].path for number in layout.incomplete_files(ledger.has))
    return Repair(
        manifest=manifest.digest,
        members=(),
        incomplete_files=tuple(filter(store.selects, lacking)),
        backup=report.backup,
        problems=report.problems,
        replaced=tuple(report.replaced),
        pruned=tuple(report.pruned),
        rates={},
        **{**vars(Counters()), "dropped": {}},
        **_NO_PLAN,
    )


def _repair_result(session: Session) -> Repair:
    """As the session has it at a conclusion, without what only the disk can tell."""
    assert session.folder
    ledger, view, first = session.folder.ledger, session.view, session.first_agreed
    assert ledger
    files, gone = ledger.layout.manifest.files, session.departures
    present = view.seating.members if view else session.announcements
    holdings = {id_: each.hello.bitmap for id_, each in gone.items()}
    holdings |= {address.id: hello.bitmap for address, hello in present.items()}
    holdings.pop(session.me.id, None)
    aside = {id_ for id_, each in gone.items() if each.hello.role.aside}
    aside |= {address.id for address, hello in session.announcements.items() if hello.role.aside}
    members = tuple(sorted({session.me.id, *aside, *(a.id for a in present)}, key=seat_order))
    return Repair(
        manifest=session.folder.digest,
        members=members,
        incomplete_files=tuple(files[n].path for n in ledger.layout.incomplete_files(ledger.has)),
        backup=None,
        **{**vars(session.counters), "dropped": dict(session.counters.dropped)},
        **(_plan_figures(first) if first else {**_NO_PLAN, "rates": dict.fromkeys(members, 0)}),
        lost_members=lost_members(session, members),
        holders_of_missing=tuple(id_ for id_, has in holdings.items() if has & ledger.wanted),
        via_reason=session.reason and session.reason.value,
    )


def _plan_figures(view: View) -> dict[str, Any]:
    negotiator, plans = view.negotiator, view.negotiator.plans()
    has_sets = view.seating.of_speakers(view.instance.has_sets)
    return {
        "rates": {
            id_: sum(code.rates[seat] for code in negotiator.codes)
            for seat, id_ in enumerate(view.seating.ids)
        },
        "sum_rate": negotiator.sum_rate,
        "minimum": plans[0].sum_rate if len(plans) == 1 else merge_all(has_sets).alpha,
        "uncoded_broadcast": view.instance.uncoded_broadcast,
        "unicast": view.instance.unicast,
    }


def lost_members(session: Session, members: Sequence[str]) -> tuple[str, ...]:
    gone = session.departures
    return tuple(id_ for id_ in gone if gone[id_].is_loss and id_ not in members)
