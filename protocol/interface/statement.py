"""What an agent has said, kept so that it can say it again."""

from collections.abc import Iterator, Sequence

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_MESSAGE_BYTES
from mergecast.protocol.messages.models import Move, Moves, ViewMessage


class Statement:
    """All that this agent has said in one view."""

    def __init__(self, view: str, outbox: Outbox) -> None:
        self.view = view
        self._outbox = outbox
        self._moves: list[Move] = []
        self._latest: dict[str, tuple[ViewMessage, bool]] = {}
        """By type, and with whether it is a report."""

    def make_moves(self, moves: Sequence[Move]) -> None:
        self._moves += moves
        for batch in self._batches(moves):
            self._outbox.send(batch)

    def say(self, message: ViewMessage, *, aloud: bool = True, as_report: bool = False) -> None:
        """Replace the last message of this type. If not `aloud`, it is sent only when asked for."""
        self._latest[message.type] = message, as_report
        if aloud:
            self._outbox.send(message, as_report=as_report)

    def repeat(self) -> None:
        for batch in self._batches(self._moves):
            self._outbox.send(batch)
        for message, as_report in self._latest.values():
            self._outbox.send(message, as_report=as_report)

    def _batches(self, moves: Sequence[Move]) -> Iterator[Moves]:
        start, load = 0, 0
        for position, move in enumerate(moves):
            load += move.size
            if load > MAX_MESSAGE_BYTES // 2 or position == len(moves) - 1:
                yield Moves(view=self.view, moves=tuple(moves[start : position + 1]))
                start, load = position + 1, 0
