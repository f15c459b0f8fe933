"""Small writes that wait for the disk's next job, so that a hung disk never stops the loop."""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

from mergecast.agents.disk.store import FolderStore
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.transfer.jobs import Result

Chore: TypeAlias = Callable[[], str | None]
"""It returns what the user should be told, if anything."""


class Chores:
    """It stands in for the store as the driver's disk."""

    def __init__(self, store: FolderStore) -> None:
        self._store = store
        self._waiting, self._notices = deque[Chore](), list[str]()

    def add(self, chore: Chore) -> None:
        if chore not in tuple(self._waiting):
            self._waiting.append(chore)

    def do_all(self) -> None:
        while self._waiting:
            if notice := self._waiting.popleft()():
                self._notices.append(notice)

    def run(self, layout: Layout, job: Callable[[Store], Result]) -> Result:
        self.do_all()
        return self._store.run(layout, job)

    def take_notices(self) -> list[str]:
        notices, self._notices = self._notices, []
        return notices + self._store.take_notices()
