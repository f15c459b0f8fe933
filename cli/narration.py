"""A live swarm's events, as lines for people."""

from collections.abc import Iterable

from mergecast.agents import Agreed, Event, Joined, Left, Merged, Notice, ViewStarted
from mergecast.cli.summary import counted, merge_line
from mergecast.cli.terminal import Terminal
from mergecast.protocol.errors import listed


class Narrator:
    """An event handler. If the agents' ids are known beforehand, it names those awaited."""

    def __init__(self, terminal: Terminal, awaited: Iterable[str] = ()) -> None:
        self._terminal = terminal
        self._awaited = dict.fromkeys(awaited)

    def __call__(self, event: Event) -> None:
        say = self._terminal.say
        match event:
            case Joined():
                holding = counted(event.size, "packet")
                say(f"joined  {event.id} with {holding} ({self._tally(event)})")
            case Left():
                say(f"gone    {event.id} {event.reason}", "yellow")
            case ViewStarted():
                say(f"view    {event.view[:8]} of {counted(len(event.members), 'agent')}", "bold")
            case Merged():
                say(merge_line(event.merge), "cyan")
            case Agreed():
                say(f"agreed  on {counted(event.sum_rate, 'broadcast')}", "bold green")
            case Notice():
                say(f"note    {event.text}", "yellow")

    def _tally(self, event: Joined) -> str:
        self._awaited.pop(event.id, None)
        if not event.expected:
            return f"{event.present} here"
        tally = f"{event.present} of {event.expected}"
        if self._awaited:
            return f"{tally}, awaiting {listed(list(self._awaited), 4)}"
        missing = event.expected - event.present
        return f"{tally}, awaiting {missing} more" if missing > 0 else tally
