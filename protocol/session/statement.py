"""What an agent has said, kept so that it can say it again."""

import math
from collections.abc import Iterator, Sequence

from mergecast.protocol.limits import MAX_MESSAGE_BYTES
from mergecast.protocol.messages.models import Hello, Move, Moves, ViewMessage
from mergecast.protocol.session.actions import Outbox
from mergecast.protocol.session.negotiation import weight

_VIEWS_REMEMBERED = 4


class Statement:
    """All that this agent has said in one view."""

    def __init__(self, view: str, outbox: Outbox) -> None:
        self.view = view
        self._outbox = outbox
        self._moves: list[Move] = []
        self._latest: dict[str, ViewMessage] = {}

    def make_moves(self, moves: Sequence[Move]) -> None:
        self._moves += moves
        for batch in self._batches(moves):
            self._outbox.send(batch)

    def say(self, message: ViewMessage, *, aloud: bool = True) -> None:
        """Replace the last message of this type. If not `aloud`, it is sent only when asked for."""
        self._latest[message.type] = message
        if aloud:
            self._outbox.send(message)

    def repeat(self) -> None:
        for message in (*self._batches(self._moves), *self._latest.values()):
            self._outbox.send(message)

    def _batches(self, moves: Sequence[Move]) -> Iterator[Moves]:
        start, load = 0, 0
        for position, move in enumerate(moves):
            load += weight(move)
            if load > MAX_MESSAGE_BYTES // 2 or position == len(moves) - 1:
                yield Moves(view=self.view, moves=tuple(moves[start : position + 1]))
                start, load = position + 1, 0


class Announcer:
    """Keeps the announcement current, and answers probes: once for all who asked."""

    def __init__(self, hello: Hello, outbox: Outbox) -> None:
        self.hello = hello
        self._outbox = outbox
        self._statements: dict[str, Statement] = {}
        self._asked_about: set[str | None] = set()
        self._quiet_until = -math.inf

    @property
    def deadline(self) -> float:
        return self._quiet_until if self._asked_about else math.inf

    def announce(self, hello: Hello | None = None) -> None:
        self.hello = hello or self.hello
        self._outbox.send(self.hello)

    def update(self, hello: Hello) -> None:
        """A new stance goes out at once, and mere progress in hashing when it is next due."""
        if hello.stance != self.hello.stance:
            self.announce(hello)
        elif hello.hashed != self.hello.hashed:
            self.hello = hello
            self.ask(None)

    def remember(self, statement: Statement) -> None:
        """Old views are kept too: a peer left behind in one may need it to see why it ended."""
        self._statements.pop(statement.view, None)
        self._statements[statement.view] = statement
        if len(self._statements) > _VIEWS_REMEMBERED:
            del self._statements[next(iter(self._statements))]

    def ask(self, view: str | None) -> None:
        self._asked_about.add(view if view in self._statements else None)

    def answer(self, now: float, pause: float) -> None:
        if self._asked_about and now >= self._quiet_until:
            self._quiet_until = now + pause
            self.announce()
            for view, statement in self._statements.items():
                if view in self._asked_about:
                    statement.repeat()
            self._asked_about.clear()
