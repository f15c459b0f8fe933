"""Progress in bytes, speed and time left: bars on a terminal, and elsewhere a line now and then."""

import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mergecast.cli.terminal import Terminal
from mergecast.protocol.observing.pace import Pace
from mergecast.protocol.wording import amount, duration, printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

LINE_PAUSE = 10.0
"""Seconds after which a line is due, if progress has not reached another quarter by then."""

_MOST_BARS, _MEMBERS_PER_PAUSE = 16, 8


@dataclass
class _Meter:
    label: str
    said_at: float
    quarters: int
    done: int = 0
    total: int | None = None
    pace: Pace = field(default_factory=Pace)
    bar: "TaskID | None" = None
    has_spoken: bool = False

    @property
    def percent(self) -> str:
        return "" if self.total is None else f"{100 * self.done // max(1, self.total)}%"

    @property
    def figures(self) -> str:
        """Bars read this from their own thread, so that a stall shows in the speed."""
        if self.total is None:
            return ""
        parts = [f"{amount(self.done)} of {amount(self.total)}"]
        if rate := self.pace.rate(time.monotonic()):
            parts.append(f"{amount(rate)}/s")
            if self.done < self.total:
                parts.append(f"{duration((self.total - self.done) / rate)} left")
        elif rate == 0:
            parts.append("stalled")
        return ", ".join(parts)


class Meters:
    """Each has a key, and starts afresh when its label changes."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._meters: dict[str, _Meter] = {}
        self._bars: Progress | None = None

    def advance(
        self, key: str, label: str, done: int, total: int, *, is_minor: bool = False
    ) -> None:
        """What `is_minor` gets a line only if it takes long. Any other gets one at its end too."""
        now, quarters = time.monotonic(), 4 * done // max(1, total)
        is_new = key not in self._meters or self._meters[key].label != label
        meter = self._meter(key, label, quarters)
        meter.done, meter.total = done, total
        meter.pace.note(done, now)
        if self._terminal.console.is_interactive:
            self._draw(meter)
        else:
            pause = LINE_PAUSE * max(1, len(self._meters) / _MEMBERS_PER_PAUSE)
            is_further = quarters > meter.quarters or (is_new and done >= total)
            if now >= meter.said_at + pause or (is_further and (meter.has_spoken or not is_minor)):
                meter.said_at, meter.quarters, meter.has_spoken = now, quarters, True
                self._terminal.say(f"{meter.percent:<8}{label}: {meter.figures}")
        if done >= total:
            self.erase(key)

    def wait(self, key: str, label: str) -> None:
        """Show that something takes an unknown time."""
        if self._terminal.console.is_interactive:
            self._draw(self._meter(key, label, 0))

    def erase(self, key: str) -> None:
        meter = self._meters.pop(key, None)
        if self._bars and meter and meter.bar is not None:
            self._bars.remove_task(meter.bar)
            if not self._bars.task_ids:
                self._bars.stop()
                self._bars = None

    def clear(self) -> None:
        for key in list(self._meters):
            self.erase(key)

    def _meter(self, key: str, label: str, quarters: int) -> _Meter:
        if key in self._meters and self._meters[key].label != label:
            self.erase(key)
        return self._meters.setdefault(key, _Meter(label, time.monotonic(), quarters))

    def _draw(self, meter: _Meter) -> None:
        if self._bars and meter.bar is not None:
            self._bars.update(meter.bar, completed=meter.done, total=meter.total)
        elif meter.done != meter.total and not (self._bars and len(self._bars.tasks) >= _MOST_BARS):
            bars = self._bars = self._bars or self._new_bars()
            label = printable(meter.label)
            meter.bar = bars.add_task(label, True, meter.total, meter.done, meter=meter)
            bars.start()

    def _new_bars(self) -> "Progress":
        from rich import progress  # slow to import, and only a terminal gets a bar

        return progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(20),
            progress.TextColumn("{task.fields[meter].percent:>4}", markup=False),
            progress.TextColumn("{task.fields[meter].figures}", markup=False),
            console=self._terminal.console,
            transient=True,
            refresh_per_second=5,
            redirect_stdout=False,  # with --json, the bars are on stderr and the result is not
        )
