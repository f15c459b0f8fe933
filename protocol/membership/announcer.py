"""An agent's own announcement, and its answers to probes."""

import math

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages.models import Hello

_VIEWS_REMEMBERED = 4
_REPORT_PAUSE = 1.0


class Announcer:
    """Keeps the announcement current, and answers probes: once for all who asked."""

    def __init__(self, hello: Hello, outbox: Outbox, roster: Roster) -> None:
        self.hello = hello
        self._outbox, self._roster = outbox, roster
        self._must_tell_all = False
        self._statements: dict[str, Statement] = {}
        self._asked_about: set[str | None] = set()
        self._quiet_until, self._progress_at = -math.inf, math.inf
        self._answered_at = -math.inf
        self._remind_at: float | None = None

    @property
    def deadline(self) -> float:
        if not self._asked_about:
            return math.inf
        # A report costs one delivery. And the keeper may see a smaller room, and be less patient.
        is_report = self._roster.is_kept_crowd and not self._must_tell_all
        is_cheap = is_report and self._asked_about == {None}
        return (
            min(self._quiet_until, self._answered_at + _REPORT_PAUSE)
            if is_cheap
            else self._quiet_until
        )

    def announce(self, hello: Hello | None = None, *, to_all: bool = True) -> None:
        """What need not go `to_all` goes to the keepers of a crowd, if there are any."""
        before, self.hello = self.hello, hello or self.hello
        to_all |= before.stance != self.hello.stance
        self._outbox.send(self.hello, as_report=not to_all and self._roster.is_kept_crowd)

    def amend(self, *, to_all: bool, **fields: object) -> None:
        """Announce these fields, but not today's holdings, which would end the view."""
        self.announce(self.hello.model_copy(update=fields), to_all=to_all)

    def amend_role(self, *, to_all: bool, **fields: object) -> None:
        self.amend(to_all=to_all, group=self.hello.role.model_copy(update=fields))

    def update(self, hello: Hello, now: float, progress_pause: float = 0) -> None:
        """A new stance goes out at once, and mere progress in hashing only now and then."""
        has_fetched = (self.hello.stage, hello.stage) == ("fetching", "hashing")
        if hello.stance != self.hello.stance and not (has_fetched and self._roster.is_kept_crowd):
            self.announce(hello)
        elif has_fetched or hello.hashed != self.hello.hashed:
            self.hello = hello
            self._progress_at = min(self._progress_at, now + progress_pause)
            if now >= self._progress_at:
                self._progress_at = math.inf
                self.repeat_soon(None, to_all=False)

    def remind(self, now: float, pause: float) -> None:
        """An idle agent may have been given up, and have missed the news of that too."""
        if self._remind_at is None:
            self._remind_at = now + pause
        elif now >= self._remind_at:
            self._remind_at = now + pause
            self.announce()

    def remember(self, statement: Statement) -> None:
        """Old views are kept too: a peer left behind in one may need it to see why it ended."""
        self._statements.pop(statement.view, None)
        self._statements[statement.view] = statement
        if len(self._statements) > _VIEWS_REMEMBERED:
            del self._statements[next(iter(self._statements))]

    def repeat_soon(self, view: str | None, *, to_all: bool = True) -> None:
        self._must_tell_all |= to_all
        self._asked_about.add(view if view in self._statements else None)

    def answer(self, now: float, pause: float) -> None:
        if now >= self.deadline:
            self._answered_at, self._quiet_until = now, now + pause
            self.announce(to_all=self._must_tell_all)
            self._must_tell_all = False
            for view, statement in self._statements.items():
                if view in self._asked_about:
                    statement.repeat()
            self._asked_about.clear()
