"""When to tell the others how far this agent has got."""

import math
from collections.abc import Callable

from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.messages.models import Progress, Receipt


class Reporter:
    def __init__(self, statement: Statement, members: int) -> None:
        self.deadline = math.inf
        self._statement, self._members = statement, members
        self._last: Progress | None = None
        self._said_at = -math.inf
        self._arrivals = self._reports = 0

    @property
    def has_said_finished(self) -> bool:
        return bool(self._last and self._last.finished)

    def report(
        self,
        progress: Progress,
        arrivals: int,
        receipts: Callable[[], tuple[Receipt, ...]],
        now: float,
        pause: float,
    ) -> None:
        """Say at once what others wait for, and at most once per `pause` that we are alive."""
        owes_receipts = arrivals != self._arrivals
        due_at = self._said_at + (self._receipt_pause if owes_receipts else pause)
        has_news = owes_receipts or progress != self._last
        is_urgent = not self._last or _awaited_part(progress) != _awaited_part(self._last)
        if is_urgent or (has_news and now >= due_at):
            self._statement.say(progress.model_copy(update={"receipts": receipts()}))
            self._last, self._said_at, self._arrivals = progress, now, arrivals
            self._reports += 1
            has_news = False
        self.deadline = due_at if has_news else math.inf

    @property
    def _receipt_pause(self) -> float:
        """Short while senders feel their way up. All hear each, so it grows with the swarm."""
        return min(0.2, 0.01 * (1 + self._reports)) + self._members**2 / 5000


def _awaited_part(progress: Progress) -> tuple[object, ...]:
    return progress.done, progress.finished, progress.unheard
