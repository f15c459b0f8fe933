"""Keeping a folder at the newest version, for as long as the machine is on."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any

from mergecast.agents.callbacks import Callback, call
from mergecast.agents.disk.versions.transition import Scope
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.results import Update
from mergecast.agents.versions.client import BulletinClient
from mergecast.agents.versions.heap import release_memory
from mergecast.agents.versions.replica import Replica
from mergecast.agents.versions.transfers import Transfers
from mergecast.broker import BrokerError
from mergecast.broker.tasks import end_tasks
from mergecast.protocol import MergecastError
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.versions.duties import Duties, Duty, holders
from mergecast.protocol.versions.heads import Head

FIRST_RETRY, LONGEST_RETRY = 2.0, 300.0

_RECORDS_PAUSE = 2.0
_SHORTEST_LOOK_PAUSE, _PAUSE_PER_LOOK, _PAUSE_PER_LOOK_IF_ASKED = 10.0, 1000, 10


class Follower:
    def __init__(
        self,
        client: BulletinClient,
        replica: Replica,
        transfers: Transfers,
        tell: EventHandler,
        on_result: Callback[Update],
        on_update: Callback[int],
    ) -> None:
        self._client, self._replica, self._transfers, self._tell = client, replica, transfers, tell
        self._on_result, self._on_update = on_result, on_update
        self._duties = Duties()
        self._duty: Duty | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._failure: tuple[Head | None, list[str]] = None, []
        """The version that could not be put in, and why."""
        self._update_failure: list[str] = []
        self._retry_at, self._retry_pause = -math.inf, FIRST_RETRY
        self._looked_at = self._refreshed_at = -math.inf
        self._has_worked = False

    async def run(self) -> None:
        try:
            while True:
                self._reap()
                await self._follow_duty()
                self._do_chores()
                self._post()
                await self._client.news(
                    min(_RECORDS_PAUSE, self._duties.deadline - time.monotonic())
                )
        finally:
            await end_tasks(list(self._tasks.values()))
            if self._replica.is_update_due and self._on_update:
                self._update_failure = ["it was stopped before its --on-update had ended"]
            self._post()

    @property
    def _due(self) -> Head | None:
        head = self._client.bulletin.head
        if self._duty and self._duty.head == head:  # It is seen through, also once it is in.
            return head
        is_resting = head == self._failure[0] and time.monotonic() < self._retry_at
        is_free = not is_resting and "update" not in self._tasks
        return head if is_free and self._replica.needs(head) else None

    def _reap(self) -> None:
        for name in [name for name, task in self._tasks.items() if task.done()]:
            self._tasks.pop(name).result()
            self._has_worked = True
            if name == "duty":
                self._duty = None

    async def _follow_duty(self) -> None:
        is_fetching = self._duty and self._duty.head
        if not is_fetching and self._replica.is_update_due and "update" not in self._tasks:
            self._start("update", self._announce())
        if (
            duty := self._duties.choose(self._client.bulletin, self._due, time.monotonic())
        ) != self._duty:
            if task := self._tasks.pop("duty", None):
                await end_tasks([task])
                self._duty, self._has_worked = None, True
                return await self._follow_duty()
            self._duty = duty
            if duty:
                self._tidy_up()  # What two swarms leave at once would stay in pieces for good.
                self._start("duty", self._fetch(duty.head) if duty.head else self._serve(duty))
        return None

    def _do_chores(self) -> None:
        now, is_asked = time.monotonic(), self._client.bulletin.posting.looking
        if self._duty and self._duty.head:
            self._refreshed_at = now  # Chores wait until the others too have the version.
            return
        if "chores" in self._tasks:
            return
        cost = self._replica.look_time
        pause = max(_SHORTEST_LOOK_PAUSE, _PAUSE_PER_LOOK * cost)
        must_look = now >= self._looked_at + (
            _PAUSE_PER_LOOK_IF_ASKED * cost if is_asked else pause
        )
        if must_look or is_asked or now >= self._refreshed_at + _RECORDS_PAUSE:
            self._refreshed_at = now
            if must_look or is_asked or self._replica.has_other_records:
                self._start("chores", self._look(must_look=must_look))
            elif not self._tasks:
                self._tidy_up()

    def _tidy_up(self) -> None:
        if self._has_worked:
            self._has_worked = False
            release_memory()

    def _post(self) -> None:
        replica, client, head = self._replica, self._client, self._client.bulletin.head
        fetching = self._duty and self._duty.head
        problems = [*replica.problems, *self._update_failure]
        if head and replica.needs(head):
            problems += self._failure[1] if self._failure[0] == head else []
            if client.bulletin.has_met_all and not (
                fetching or holders(client.bulletin, head.manifest)
            ):
                problems.append(f"no member that is on has version {head.version}")
        doing: dict[str, Any] = {"activity": "idle", "wants": None, "percent": 0, "rate": 0}
        if fetching:
            is_stalled = client.bulletin.posting.activity == "stalled"
            doing = {
                "activity": "stalled" if is_stalled else "fetching",
                "wants": fetching.manifest,
            }
            doing["looking"] = False
        elif "update" in self._tasks and self._on_update:
            doing["activity"] = "updating"
        client.post_entry(replica.baseline.head, replica.edited, problems, **doing)

    def _start(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[name] = task = asyncio.create_task(work)
        task.add_done_callback(lambda _: self._client.wake())

    async def _fetch(self, head: Head) -> None:
        if chores := self._tasks.get("chores"):
            await asyncio.wait([chores])
        try:
            update = await self._replica.fetch(self._transfers, head, Scope.CHANGES)
        except (MergecastError, BrokerError, OSError) as error:
            self._fail(head, [str(error)])
            return
        if update.applied:
            self._failure, self._retry_pause = (None, []), FIRST_RETRY
            await call(self._on_result, update)
        else:
            self._fail(head, causes_of(update))

    def _fail(self, head: Head, causes: list[str]) -> None:
        if self._failure != (head, causes):
            self._tell(Notice(f"version {head.version} is not in yet: {listed(causes, 3)}"))
        self._failure, self._retry_at = (head, causes), time.monotonic() + self._retry_pause
        self._retry_pause = min(2 * self._retry_pause, LONGEST_RETRY)

    async def _serve(self, duty: Duty) -> None:
        try:
            await self._replica.serve(self._transfers, duty.manifest)
        except (MergecastError, BrokerError, OSError) as error:
            self._tell(Notice(f"stopped serving: {error}"))
            await asyncio.sleep(FIRST_RETRY)

    async def _announce(self) -> None:
        head = self._replica.baseline.head
        try:
            self._update_failure = []
            if head:
                await call(self._on_update, head.version)
        except MergecastError as error:
            self._update_failure = [str(error)]
            self._tell(Notice(str(error)))
        self._replica.note_update_done(head, has_failed=bool(self._update_failure))

    async def _look(self, *, must_look: bool) -> None:
        if await in_thread(self._replica.refresh) or must_look:
            await in_thread(self._replica.look)
            self._looked_at = time.monotonic()
        self._post()
        self._client.post(looking=False)


def causes_of(update: Update) -> list[str]:
    causes = [f"{path}: {cause}" for path, cause in update.problems.items()]
    lacking = listed([each for each in update.incomplete_files if each not in update.problems], 3)
    return causes + [f"no member that is on has the data of {lacking}"] * bool(lacking)
