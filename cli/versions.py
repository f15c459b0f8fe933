"""What `publish`, `status` and `join` say of versions."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from mergecast.agents import Update, Version
from mergecast.agents.versions.follower import causes_of
from mergecast.cli.summary import undo_command
from mergecast.cli.terminal import Terminal
from mergecast.protocol.errors import listed
from mergecast.protocol.versions.status import TITLES, Machine, Status, cells, tally
from mergecast.protocol.wording import amount, printable

_MOST_NAMED = 10


def moment(seconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(seconds))


def show_version(terminal: Terminal, folder: Path, version: Version) -> None:
    if not version.is_new:
        terminal.say(
            f"Nothing has changed, so version {version.number} is still the newest.", "bold"
        )
        return
    kinds = {"added": version.added, "changed": version.changed, "withdrawn": version.withdrawn}
    if len(version.added) < len(version.manifest.files) or version.withdrawn:
        for verb, paths in kinds.items():
            name_paths(terminal, verb, paths)
    counts = ", ".join(f"{len(paths):,} {verb}" for verb, paths in kinds.items() if paths)
    terminal.say(
        f"Published version {version.number}: {counts or 'no file has changed here'}.", "bold green"
    )
    if version.backup:
        terminal.say(f"What {folder} held before is kept in {version.backup}")


def show_update(terminal: Terminal, folder: Path, update: Update) -> None:
    version = f"version {update.version}, published {moment(update.published)}"
    name_paths(terminal, "withdrawn", update.withdrawn)
    name_paths(terminal, "your edit", update.edits, "yellow")
    if update.applied:
        news = f"; received {amount(update.bytes_received)}" if update.bytes_received else ""
        terminal.say(f"{folder} is at {version}{news}.", "bold green")
    else:
        terminal.say(f"{folder} is not at {version}: {listed(causes_of(update), 3)}.", "bold red")
    if update.publisher_reached:
        terminal.say("The publisher was reached.")
    else:
        terminal.say("The publisher was not reached, so there may be a newer version.", "yellow")
    if update.backup and (update.edits or update.withdrawn or update.pruned):
        what = "Your own files are" if update.edits else "What was taken out is"
        terminal.say(f"{what} kept in {update.backup}")
        terminal.say(f"To take this update back: {undo_command(folder)}")
    if terminal.as_json:
        terminal.result(update.to_json())


def show_status(terminal: Terminal, status: Status) -> None:
    if status.published is None:
        terminal.say("No version is known yet.", "bold")
    else:
        terminal.say(f"Version {status.version}, published {moment(status.published)}.", "bold")
    if not status.reached:
        terminal.say("No member was reached. This is what the folder remembers.", "yellow")
    elif not status.publisher_reached:
        terminal.say("The publisher was not reached, so there may be a newer version.", "yellow")
    terminal.say()
    rows = [cells(each, int(time.time())) for each in status.members]
    styles = [
        "bold",
        *("" if e.up_to_date and not e.problems else "yellow" for e in status.members),
    ]
    for line, style in zip(table([TITLES, *rows]), styles, strict=True):
        terminal.say(line, style)
    terminal.say()
    terminal.say(f"{tally(status)}.", "bold green" if status.up_to_date else "bold")


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    from rich.cells import cell_len, set_cell_size

    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(set_cell_size, row, widths)).rstrip() for row in rows)


def name_paths(terminal: Terminal, verb: str, paths: Sequence[str], style: str = "") -> None:
    for path in paths[:_MOST_NAMED]:
        terminal.say(f"{verb:<10}{path}", style)
    if len(paths) > _MOST_NAMED:
        terminal.say(f"{verb:<10}{len(paths) - _MOST_NAMED:,} more", style)


class StatusLog:
    """A line whenever a machine comes, goes, gets a version or has a problem."""

    def __init__(self, terminal: Terminal) -> None:
        self.version = 0
        self._terminal = terminal
        self._said: set[str] = set()
        self._latest: Status | None = None

    def sum_up(self) -> None:
        if status := self._latest:
            behind = [each.name for each in status.behind]
            rest = f" Behind: {listed(behind, len(behind))}." if behind else ""
            self._terminal.say(f"{tally(status)}.{rest}")

    def __call__(self, status: Status) -> None:
        self._latest = status
        if self.version not in (0, status.version):
            self._terminal.say(f"Version {status.version} is the newest now.", "bold")
        self.version = status.version
        lines = [line for each in status.members for line in _lines_of(each) if not each.publisher]
        for text, style in lines:
            if text not in self._said:
                self._terminal.say(text, style)
        self._said = {text for text, _ in lines}


def _lines_of(machine: Machine) -> Iterator[tuple[str, str]]:
    name, version = machine.name, f"version {machine.version}" if machine.version else "no version"
    if not machine.online:
        yield f"{name} is off, with {version}", ""
        return
    yield f"{name} has {version}", "green" * machine.up_to_date
    yield from ((f"{name}: {each}", "yellow") for each in machine.problems)
