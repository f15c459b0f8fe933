"""When to tell the others how far this agent has got."""

import math
from collections.abc import Callable

from mergecast.protocol.interface.settings import crowding
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.messages.models import Progress, Receipt


class Reporter:
    def __init__(self, statement: Statement, members: int, *, is_listener: bool) -> None:
        """A listener in a crowd tells only the senders, until it has finished."""
        self._is_listener = is_listener
        self.deadline = math.inf
        self._statement, self._members = statement, members
        self._last: Progress | None = None
        self._said_at = -math.inf
        self._arrivals = self._reports = 0
        self._is_back = True

    @property
    def has_said_finished(self) -> bool:
        return bool(self._last and self._last.finished)

    def on_echo(self) -> None:
        """Until the last report is back, another would only add to a broker's backlog."""
        self._is_back = True

    def report(
        self,
        progress: Progress,
        arrivals: int,
        receipts: Callable[[], tuple[Receipt, ...]],
        now: float,
        pause: float,
        stride: int,
    ) -> None:
        """Say at once what others wait for, and at most once per `pause` that we are alive.

        Fewer than `stride` further generations can wait for the next receipts.
        """
        last = self._last
        is_owed = arrivals != self._arrivals or bool(last and progress.done != last.done)
        due_at = self._said_at + (self._receipt_pause if is_owed and self._is_back else pause)
        has_news = is_owed or progress != last
        is_urgent = (
            not last
            or (progress.finished, progress.unheard) != (last.finished, last.unheard)
            or progress.dropped != last.dropped
            or progress.has_sent_all != last.has_sent_all  # The view may end before the next.
            or progress.done >= last.done + max(1, stride)
        )
        if is_urgent or (has_news and now >= due_at):
            said = progress.model_copy(update={"receipts": receipts()})
            self._statement.say(said, as_report=self._is_listener and not progress.finished)
            self._last, self._said_at, self._arrivals = progress, now, arrivals
            self._reports, self._is_back = self._reports + 1, False
            has_news = False
        self.deadline = due_at if has_news else math.inf

    @property
    def _receipt_pause(self) -> float:
        """Short while senders feel their way up. All hear each, so it grows with the swarm."""
        return min(0.33, 0.02 * 1.4 ** min(self._reports, 10)) + crowding(self._members) / 2
