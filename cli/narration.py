"""A live swarm's events, as lines and progress bars for people."""

from collections.abc import Iterable
from typing import Self

from mergecast.agents import (
    Agreed,
    Event,
    Hashed,
    Joined,
    Left,
    Merged,
    Notice,
    Pulled,
    Recovered,
    ViewStarted,
)
from mergecast.cli.progress import Meters
from mergecast.cli.summary import merge_line
from mergecast.cli.terminal import Terminal
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.events import Whole
from mergecast.protocol.wording import counted


class Narrator:
    """An event handler. If the agents' ids are known beforehand, it names those awaited."""

    def __init__(self, terminal: Terminal, awaited: Iterable[str] = ()) -> None:
        self._terminal = terminal
        self._awaited = dict.fromkeys(awaited)
        self._meters = Meters(terminal)
        self._pulling: dict[str, int] = {}
        """By id, the quarters of the folder that a member was last said to hold."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._meters.clear()

    def __call__(self, event: Event) -> None:
        say = self._terminal.say
        match event:
            case Hashed() | Recovered():
                label = "checked" if isinstance(event, Hashed) else "received"
                done, total = event.bytes_done, event.bytes_total
                self._meters.advance("", label, done, total, is_minor=isinstance(event, Hashed))
            case Pulled():
                self._show_pull(event)
            case Joined() if self._pulling.pop(event.id, None) is not None:
                holding = counted(event.size, "packet")
                say(f"pulled  {event.id} now has {holding} ({self._tally(event)})")
            case Joined():
                holding = counted(event.size, "packet")
                say(f"joined  {event.id} with {holding} ({self._tally(event)})")
            case Left():
                self._pulling.pop(event.id, None)
                say(f"gone    {event.id} {event.reason}", "yellow")
            case Whole():
                say(f"whole   {event.id}", "green")
            case ViewStarted():
                say(f"view    {event.view[:8]} of {counted(len(event.members), 'agent')}", "bold")
            case Merged(generation=0):  # the other generations would tell much the same story
                which = f" (first of {event.generations} generations)" * (event.generations > 1)
                say(merge_line(event.merge) + which, "cyan")
            case Agreed():
                say(f"agreed  on {counted(event.sum_rate, 'broadcast')}", "bold green")
            case Notice():
                self._terminal.note(event.text)

    def _show_pull(self, event: Pulled) -> None:
        quarters = 4 * event.held // max(1, event.total)
        if self._pulling.get(event.id, -1) < quarters:
            self._pulling[event.id] = quarters
            pieces = counted(event.total, "piece")
            self._terminal.say(f"pulling {event.id} has {event.held:,} of {pieces}")

    def _tally(self, event: Joined) -> str:
        self._awaited.pop(event.id, None)
        if not event.expected:
            return f"{event.present} here"
        tally = f"{event.present} of {event.expected}"
        if self._awaited:
            return f"{tally}, awaiting {listed(list(self._awaited), 4)}"
        missing = event.expected - event.present
        return f"{tally}, awaiting {missing} more" if missing > 0 else tally
