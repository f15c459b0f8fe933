"""What `share` and `join` show: a line when something happens, and progress while data moves."""

from collections.abc import Callable
from typing import Self

from mergecast.agents import Event, Hashed, Notice, Recovered, StillHashing, Waiting
from mergecast.agents.sharing.display import Display, Standing
from mergecast.agents.sharing.names import by_name
from mergecast.agents.sharing.restarts import MOST_REMEMBERED
from mergecast.cli.progress import Meters
from mergecast.cli.terminal import Terminal
from mergecast.protocol import Manifest
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.outbox import Counters
from mergecast.protocol.wording import amount, counted

_MOST_NAMED = 20
_OWN, _STALL = "", "/"  # No member has these names.


def contents(manifest: Manifest) -> str:
    return f"{counted(len(manifest.files), 'file')}, {amount(manifest.size)}"


class Board(Display):
    """An event handler."""

    def __init__(self, terminal: Terminal, *, shows_members: bool) -> None:
        self.shows_members = shows_members
        self.manifest: Manifest | None = None
        self.pass_on_ticket: Callable[[str], None] = lambda _: None
        self._terminal, self._meters = terminal, Meters(terminal)
        self._standings: dict[str, Standing] = {}
        """The latest of everybody who was seen."""
        self._here: set[str] = set()
        self._counters, self._size, self._last_note = Counters(), 0, ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def __call__(self, event: Event) -> None:
        meters = self._meters
        meters.erase(_STALL)
        match event:
            case Hashed():
                meters.advance(_OWN, "checked", event.bytes_done, event.bytes_total, is_minor=True)
            case Recovered():
                meters.advance(_OWN, "received", event.bytes_done, event.bytes_total)
                if event.done == event.total:
                    self.wait("finishing")
            case Waiting():  # It passes, or they are soon gone.
                meters.wait(_STALL, by_name(event.text))
            case StillHashing():
                pass
            case Notice() if event.text != self._last_note:
                self._last_note = event.text
                self._terminal.note(by_name(event.text))

    def wait(self, label: str) -> None:
        """Show that something takes an unknown time, until there is other news."""
        self._meters.wait(_OWN, label)

    def clear(self) -> None:
        self._meters.clear()

    def sum_up(self) -> None:
        """Who became whole, who did not, and what was sent."""
        self.clear()
        say, counters, everybody = self._terminal.say, self._counters, self._standings.values()
        if not everybody:
            say("Nobody joined.")
            return
        if whole := [each.name for each in everybody if each.state == "whole"]:
            say(f"Whole ({len(whole):,}): {listed(whole, _MOST_NAMED)}", "green")
        if others := [_how_far(each) for each in everybody if each.state != "whole"]:
            say(f"Not whole ({len(others):,}): {listed(others, len(others))}", "yellow")
        sent, on_wire = amount(counters.bytes_sent), amount(counters.bytes_on_wire)
        say(f"This machine sent {sent} of data, which took {on_wire} on the wire.")

    def on_counters(self, counters: Counters) -> None:
        self._counters = counters

    def on_manifest(self, manifest: Manifest) -> None:
        self._meters.erase(_OWN)
        self._size = manifest.size
        if not self.manifest:
            self.manifest = manifest
            self._terminal.say(f"Joining a share of {contents(manifest)}.")

    def on_new_ticket(self, ticket: str) -> None:
        self.pass_on_ticket(ticket)

    def on_standing(self, standing: Standing) -> None:
        name, say, meters = standing.name, self._terminal.say, self._meters
        if not self.shows_members:
            if standing.state == "gone":
                self._terminal.note(f"going on without {name}")
            return
        if name in self._standings or len(self._standings) < MOST_REMEMBERED:
            self._standings[name] = standing
        if standing.state == "checking":
            meters.wait(name, f"{name} checks its copy")
        elif standing.state == "here":
            if name not in self._here:
                self._here.add(name)
                say(f"joined  {name}, with {_percent(standing.held)}")
            if standing.held < 1:
                size = max(1, int(standing.part * self._size))
                meters.advance(name, name, int(standing.held * size), size)
            else:
                meters.wait(name, f"{name} is finishing")
        else:
            meters.erase(name)
            self._here.discard(name)
            if standing.state == "whole":
                say(f"whole   {name}", "green")
            else:
                cause = f": {standing.cause}" if standing.cause else ""
                say(f"gone    {name}, at {_percent(standing.held)}{cause}", "yellow")

    def on_trouble(self, name: str, cause: str) -> None:
        if self.shows_members:
            self._terminal.say(f"slow    {name}: {cause}", "yellow")


def _how_far(standing: Standing) -> str:
    if standing.state == "checking":
        return f"{standing.name} (still checking its copy)"
    verb = "left" if standing.state == "gone" else "still"
    return f"{standing.name} ({verb} at {_percent(standing.held)})"


def _percent(share: float) -> str:
    return f"{int(100 * share)}%"
