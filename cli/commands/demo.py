"""`demo`."""

import os
import secrets
import shutil
import signal
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from mergecast.agents import Repair, describe, repair, samples
from mergecast.agents.api import broker_addresses
from mergecast.agents.driver import Driver
from mergecast.agents.local import run_swarm
from mergecast.broker import embedded_broker
from mergecast.cli.exits import Exit, run_until_stopped, stop_signals
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Json, OwnBroker, Processes, Report, Timeout, option
from mergecast.cli.reporting import check_report_path, write_report
from mergecast.cli.summary import show_baselines
from mergecast.cli.terminal import Terminal
from mergecast.cli.web import LivePage, Web, live_page
from mergecast.protocol import InputError, Instance, solve
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT
from mergecast.protocol.quantities import byte_count
from mergecast.protocol.session.observer import Observer
from mergecast.protocol.wording import amount, counted

_MOST_AGENTS = 64


def demo(
    context: typer.Context,
    agents: Annotated[int, option("--agents", "How many agents to run.", "N")] = 6,
    size: Annotated[str, option("--size", "How much data to make up.", "SIZE")] = "8MiB",
    loss: Annotated[float, option("--loss", "The share that each one lacks.", "0..1")] = 0.2,
    seed: Annotated[int, option("--seed", "Picks the data and the losses.", "S")] = 1,
    source: Annotated[
        Path | None,
        option("--source", "Use scratch copies of this folder. It is only read.", "DIR"),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        option("--exclude", "Leave out paths, as in .gitignore. Repeatable.", "PATTERN"),
    ] = None,
    report: Report = None,
    broker: OwnBroker = None,
    processes: Processes = False,
    timeout: Timeout = DEFAULT_TIMEOUT,
    web: Web = None,
    as_json: Json = False,
) -> None:
    """Let several agents repair incomplete copies of a folder, and check the result."""
    terminal = Terminal(as_json)
    if not 1 <= agents <= _MOST_AGENTS or not 0 <= loss <= 1:
        raise InputError(f"--agents runs from 1 to {_MOST_AGENTS}, and --loss from 0 to 1")
    check_report_path(report)
    page = context.with_resource(live_page(web, "Demo", terminal))
    ids = [str(number) for number in range(1, agents + 1)]
    with _scratch_folder() as scratch, Narrator(terminal, ids) as narrator:
        preparation = narrator if source else None
        if not source:
            source = scratch / "original"
            _check_space(scratch, byte_count(size) * (agents + 1))
            samples.make_up_folder(source, byte_count(size), seed)
        manifest = describe(
            source, version=2, exclude=exclude or (), leave_out=[scratch], on_event=preparation
        )
        layout = Layout(manifest)
        _check_space(scratch, _size_without_holes(layout) * agents)
        kept = samples.surviving_pieces(layout.piece_count, agents, loss, seed)
        lacking = 1 - sum(map(len, kept)) / (agents * layout.piece_count) if any(kept) else 0
        terminal.say(
            f"{counted(agents, 'agent')} lacking about {lacking:.0%} of {amount(manifest.size)} "
            f"({counted(layout.piece_count, 'piece')}). Agent 1 reports:"
        )
        for id_, pieces in zip(ids, kept, strict=True):
            samples.copy_pieces(layout, source, scratch / id_, pieces)
        swarm = partial(
            run_swarm,
            repair,
            {id_: {"manifest": manifest, "folder": scratch / id_, "backup": False} for id_ in ids},
            processes=processes,
            timeout=timeout,
            on_event=narrator,
        )
        repairs = run_until_stopped(
            _watched(swarm, broker, page) if page else swarm(broker=broker, swarm=None)
        )
        _leave_by_exception()  # the event loop has put the default handlers back
        identical = not any(
            samples.differing_entries(manifest, source, scratch / id_) for id_ in ids
        )
    totals = _totals(repairs, identical)
    if report:
        instance = Instance.of(dict(zip(ids, kept, strict=True)))
        note = (
            f"The plan for the whole set. The swarm sent {counted(totals['pieces_sent'], 'piece')}."
        )
        write_report(report, instance, solve(instance), "Demo", [note])
    if as_json:
        terminal.result(totals)
    else:
        _show(terminal, totals, repairs[0])
    if page:
        page.linger()
    raise typer.Exit(Exit.DONE if totals["complete"] else Exit.FAILED)


async def _watched(
    swarm: Callable[..., Awaitable[list[Repair]]], broker: str | None, page: LivePage
) -> list[Repair]:
    """The page learns of the swarm as any outsider would: through the broker."""
    async with AsyncExitStack() as stack:
        brokers = broker_addresses(broker or await stack.enter_async_context(embedded_broker()))
        name = f"local-{secrets.token_hex(4)}"
        observer = Observer(name, None)
        page.show(observer)
        observing = Driver(observer, brokers, None).run(lambda _: True)
        await stack.enter_async_context(page.beside(observing))
        await page.briefly_await(lambda story: story.is_connected)
        return await swarm(broker=brokers, swarm=name)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Removed however the demo is stopped, and a second Ctrl-C does not cut that short."""
    handlers = {number: signal.getsignal(number) for number in stop_signals()}
    folder = TemporaryDirectory(prefix="mergecast-demo-")
    try:
        _leave_by_exception()
        yield Path(folder.name)
    finally:
        for number in handlers:
            signal.signal(number, signal.SIG_IGN)
        _unlock_folders(folder.name)
        folder.cleanup()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _unlock_folders(scratch: str) -> None:
    """Left to `cleanup`, older Pythons would change the mode of whatever a link points to."""
    for parent, names, _ in os.walk(scratch):
        for path in (Path(parent, name) for name in names):
            with suppress(OSError):
                if not path.is_symlink():
                    path.chmod(0o700)


def _leave_by_exception() -> None:
    """SIGTERM and a closed terminal would otherwise end the process on the spot."""
    for number in stop_signals():
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _stop)


def _stop(number: int, _: object) -> None:
    if signal.getsignal(signal.SIGTERM) in (_stop, signal.SIG_DFL, signal.SIG_IGN):
        raise SystemExit(128 + number)
    signal.raise_signal(signal.SIGTERM)  # the swarm is running, and ends in order on this one


def _size_without_holes(layout: Layout) -> int:
    extents = (extent for piece in layout.packets[: layout.piece_count] for extent in piece)
    return sum(extent.length * len(layout.places(extent)) for extent in extents)


def _check_space(scratch: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(scratch).free):
        raise InputError(
            f"the copies need {amount(needed)}, and {scratch.parent} has {amount(free)} free; "
            "use less data, or set TMPDIR"
        )


def _totals(repairs: Sequence[Repair], identical: bool) -> dict[str, Any]:
    own = ("pieces_sent", "bytes_sent", "pieces_received", "bytes_received", "pieces_recovered")
    shared = ("rates", "sum_rate", "minimum", "uncoded_broadcast", "unicast")
    return {
        "complete": identical and all(each.complete for each in repairs),
        **{
            name: sum(getattr(each, name) for each in repairs)
            for name in (*own, "control_messages")
        },
        **{name: getattr(repairs[0], name) for name in shared},
    }


def _show(terminal: Terminal, totals: dict[str, Any], first: Repair) -> None:
    terminal.say()
    if totals["complete"]:
        terminal.say("Every copy is byte for byte the original.", "bold green")
    else:
        terminal.say("Some copies differ from the original.", "bold red")
    for verb in ("sent", "received"):
        pieces, size = totals[f"pieces_{verb}"], amount(totals[f"bytes_{verb}"])
        terminal.say(f"  {'pieces ' + verb:<18}{pieces:>8,}  ({size}, all agents together)")
    show_baselines(
        terminal, totals["pieces_sent"], first.uncoded_broadcast, first.unicast, first.minimum
    )
    terminal.say(
        "A broker copies each publish to every agent, so this saves sending, not receiving."
    )
