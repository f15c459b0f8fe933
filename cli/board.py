"""What `share` and `join` show: a line when something happens, and bars while data moves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from mergecast.agents import Event, Hashed, Notice, Recovered
from mergecast.agents.sharing.attendance import Display, Standing
from mergecast.agents.sharing.names import by_name
from mergecast.cli.terminal import Terminal
from mergecast.protocol import Manifest
from mergecast.protocol.membership.membership import STILL_HASHING
from mergecast.protocol.wording import amount, counted, printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_MOST_BARS = 16
_OWN, _STALL = "", "/"  # No member has these names.


def contents(manifest: Manifest) -> str:
    return f"{counted(len(manifest.files), 'file')}, {amount(manifest.size)}"


class Board(Display):
    """An event handler. Without a terminal, a bar becomes a line at each quarter."""

    def __init__(self, terminal: Terminal, *, shows_members: bool) -> None:
        self.shows_members = shows_members
        self.manifest: Manifest | None = None
        self.pass_on_ticket: Callable[[str], None] = lambda _: None
        self._terminal = terminal
        self._progress: Progress | None = None
        self._bars: dict[str, tuple[str, TaskID]] = {}
        self._quarters: dict[str, int] = {}
        self._here: set[str] = set()
        self._last_note = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def __call__(self, event: Event) -> None:
        self._erase(_STALL)
        match event:
            case Hashed():
                self._quarters.pop(_OWN, None)  # A follower receives again and again.
                self._draw(_OWN, "checking", event.done / max(1, event.total))
            case Recovered():
                self._advance(_OWN, "receiving", event.done / max(1, event.total))
            case Notice() if _names_the_awaited(event.text):  # It passes, or they are soon gone.
                self._draw(_STALL, by_name(event.text), None)
            case Notice() if event.text != self._last_note and STILL_HASHING not in event.text:
                self._last_note = event.text
                self._terminal.note(by_name(event.text))

    def wait(self, label: str) -> None:
        """Show that something takes an unknown time, until there is other news."""
        self._draw(_OWN, label, None)

    def clear(self) -> None:
        for key in list(self._bars):
            self._erase(key)

    def on_manifest(self, manifest: Manifest) -> None:
        self._erase(_OWN)
        if not self.manifest:
            self.manifest = manifest
            self._terminal.say(f"Joining a share of {contents(manifest)}.")

    def on_new_ticket(self, ticket: str) -> None:
        self.pass_on_ticket(ticket)

    def on_standing(self, standing: Standing) -> None:
        name, say = standing.name, self._terminal.say
        if not self.shows_members:
            if standing.state == "gone":
                self._terminal.note(f"going on without {name}")
            return
        if standing.state == "checking":
            self._draw(name, f"{name} checks its copy", None)
            return
        if standing.state == "here":
            if name not in self._here:
                self._here.add(name)
                self._quarters[name] = int(4 * standing.held)
                say(f"joined  {name}, with {_percent(standing.held)}")
            self._advance(name, name, standing.held)
            return
        self._erase(name)
        self._here.discard(name)
        self._quarters.pop(name, None)
        if standing.state == "whole":
            say(f"whole   {name}", "green")
        else:
            say(f"gone    {name}, at {_percent(standing.held)}", "yellow")

    def on_trouble(self, name: str, cause: str) -> None:
        if self.shows_members:
            self._terminal.say(f"slow    {name}: {cause}", "yellow")

    def _advance(self, key: str, label: str, share: float) -> None:
        if self._terminal.console.is_interactive:
            self._draw(key, label, share)
        elif self._quarters.get(key, 0) < int(4 * share) < 4:
            self._quarters[key] = int(4 * share)
            self._terminal.say(f"{_percent(share):<8}{label if key else 'received'}")

    def _draw(self, key: str, label: str, share: float | None) -> None:
        if not self._terminal.console.is_interactive:
            return
        if share == 1 or (key in self._bars and self._bars[key][0] != label):
            self._erase(key)
        if share == 1 or (key not in self._bars and len(self._bars) >= _MOST_BARS):
            return
        progress = self._progress = self._progress or self._new_progress()
        if key not in self._bars:
            total = None if share is None else 1000
            done = int(1000 * (share or 0))
            self._bars[key] = label, progress.add_task(printable(label), True, total, done)
            progress.start()
        elif share is not None:
            progress.update(self._bars[key][1], completed=1000 * share)

    def _erase(self, key: str) -> None:
        if self._progress and key in self._bars:
            self._progress.remove_task(self._bars.pop(key)[1])
            if not self._bars:
                self._progress.stop()
                self._progress = None

    def _new_progress(self) -> "Progress":
        from rich import progress  # slow to import, and only a terminal gets a bar

        return progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(compact=True),
            console=self._terminal.console,
            transient=True,
            refresh_per_second=5,
            redirect_stdout=False,  # with --json, the bars are on stderr and the result is not
        )


def _names_the_awaited(text: str) -> bool:
    return text.startswith("waiting for") and "(" not in text and by_name(text) != text


def _percent(share: float) -> str:
    return f"{int(100 * share)}%"
