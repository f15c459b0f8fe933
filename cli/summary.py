"""A finished plan, as lines for people."""

from __future__ import annotations

import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mergecast.cli.terminal import Terminal
from mergecast.protocol import Instance, Merge, Plan
from mergecast.protocol.errors import listed
from mergecast.protocol.planning.merge_tree import Node, merge_tree
from mergecast.protocol.wording import amount, counted, savings

if TYPE_CHECKING:  # `solve` should not pay for loading the agents
    from mergecast.agents import Agreement, Repair

_DEEPEST_LEVEL_DRAWN = 12
_MOST_BRANCHES_DRAWN = 24
_MOST_FILES_NAMED = 50
_MOST_LOSSES_NAMED = 10


def merge_line(merge: Merge) -> str:
    proposer = f" proposed by {merge.proposer}," if merge.proposer else ""
    rates = _rates(merge.rates if len(merge.rates) <= 8 else _senders(merge.rates))
    return f"merge   {_set(merge.members)}{proposer} α = {merge.alpha}, rates {listed(rates) or 0}"


def show_plan(
    terminal: Terminal, instance: Instance, plan: Plan, claim: str = "the proven minimum"
) -> None:
    say = terminal.say
    if plan.merges:
        say("Coalitions", "bold")
        for line in _tree_lines(merge_tree(plan), plan, "", "", 0):
            say(line)
        say()
    say("Rates (client=broadcasts)", "bold")
    for line in textwrap.wrap("  ".join(_rates(plan.rates)), 96, break_long_words=False):
        say(line)
    say()
    say(
        f"{counted(plan.sum_rate, 'broadcast')} for {counted(len(instance.clients), 'client')} "
        f"and {counted(instance.packet_count, 'packet')}: {claim}",
        "bold green",
    )
    show_baselines(terminal, plan.sum_rate, instance.uncoded_broadcast, instance.unicast)
    if plan.certificate:
        say(f"  certificate: {listed([_set(part) for part in plan.certificate])}")


def show_agreement(terminal: Terminal, agreement: Agreement) -> None:
    if terminal.as_json:
        terminal.result(agreement.to_json())
    else:
        terminal.say()
        show_plan(terminal, agreement.instance, agreement.plan)
        terminal.say(f"  control messages published: {agreement.control_messages:,}")
    _show_lost_members(terminal, agreement.lost_members)


def _show_lost_members(terminal: Terminal, ids: Sequence[str]) -> None:
    if ids:
        terminal.say(f"Went on without {listed(list(ids))}, which had not finished.", "bold yellow")


def show_baselines(
    terminal: Terminal, sent: int, uncoded: int, unicast: int, minimum: int | None = None
) -> None:
    if minimum is not None:
        terminal.say(f"  {'proven minimum':<18}{minimum:>8,}")
    baselines = {"uncoded broadcast": uncoded, "unicast": unicast}
    for (name, count), remark in zip(
        baselines.items(), savings(sent, uncoded, unicast), strict=True
    ):
        terminal.say(f"  {name:<18}{count:>8,}  ({remark})")


def show_missing(terminal: Terminal, repair: Repair) -> None:
    say = terminal.say
    failed = repair.problems.keys()  # The obstacle may be one of the file's folders.
    lost = [
        p
        for p in repair.incomplete_files
        if failed.isdisjoint([p, *map(str, Path(p).parents[:-1])])
    ]
    if lost:
        files = counted(len(lost), "file")
        if holders := listed(list(repair.holders_of_missing)):
            say(f"Pieces of {files} did not arrive, though {holders} had some of them:", "bold red")
        else:
            say(f"Nobody could supply all of {files}:", "bold red")
        for path in lost[:_MOST_FILES_NAMED]:
            say(f"  {path}")
        if len(lost) > _MOST_FILES_NAMED:
            say(f"  and {len(lost) - _MOST_FILES_NAMED:,} more, which --json lists")
        if holders:
            say(f"Run this again with {holders} in the swarm. What has arrived is kept.", "bold")


def show_repair(
    terminal: Terminal, repair: Repair, way: str | None = None, noun: str = "file"
) -> None:
    say = terminal.say
    say()
    show_missing(terminal, repair)
    _show_lost_members(terminal, repair.lost_members)
    say(f"Every {'other ' * (not repair.complete)}{noun} is verified and synced.", "bold green")
    if way:
        say(way)
    say(f"  {'pieces recovered':<18}{repair.pieces_recovered:>8,}")
    say(f"  {'pieces sent':<18}{repair.pieces_sent:>8,}  ({amount(repair.bytes_sent)})")
    if repair.pieces_served:
        say(f"  {'  directly':<18}{repair.pieces_served:>8,}  ({amount(repair.bytes_served)})")
    say(f"  {'pieces received':<18}{repair.pieces_received:>8,}  ({amount(repair.bytes_received)})")
    if repair.pieces_pulled:
        say(f"  {'  directly':<18}{repair.pieces_pulled:>8,}  ({amount(repair.bytes_pulled)})")
    if repair.datagrams_sent:
        repairs = f"{repair.repair_datagrams_sent:,} to repair loss"
        say(f"  {'datagrams sent':<18}{repair.datagrams_sent:>8,}  ({repairs})")
    _show_plan_figures(terminal, repair)
    show_ending(terminal, repair)


def _show_plan_figures(terminal: Terminal, repair: Repair) -> None:
    """Pulls follow no plan, so these say nothing about them."""
    if repair.pieces_pulled or repair.pieces_served:
        if repair.via == "direct" or not repair.sum_rate:
            return
        terminal.say("For the part that was broadcast:")
    terminal.say(f"  {'planned for all':<18}{repair.sum_rate:>8,}")
    show_baselines(
        terminal, repair.sum_rate, repair.uncoded_broadcast, repair.unicast, repair.minimum
    )


def loss_lines(repair: Repair) -> Iterator[str]:
    """What was replaced and pruned. Without a backup nothing else could tell, so all are named."""
    for verb, paths in (("replaced", repair.replaced), ("pruned", repair.pruned)):
        shown = paths[:_MOST_LOSSES_NAMED] if repair.backup else paths
        yield from (f"{verb:<10}{path}" for path in shown)
        if repair.backup and (more := len(paths) - len(shown)):
            yield f"{verb:<10}{more:,} more; to see all: {_undo_of(repair.backup)} --dry-run"


def _undo_of(backup: Path) -> str:
    return undo_command(backup.parents[2])  # A backup is DIR/.mergecast/<kind>/<run>.


def show_ending(terminal: Terminal, repair: Repair) -> None:
    for line in loss_lines(repair):
        terminal.say(line)
    if repair.backup and (repair.replaced or repair.pruned):
        terminal.say(f"Replaced data is kept in {repair.backup}")
        terminal.say(f"To put it back: {_undo_of(repair.backup)}")
    elif repair.backup:
        terminal.say(f"No data was replaced. To take the changes back: {_undo_of(repair.backup)}")
    if repair.problems:
        show_problems(terminal, repair.problems, repair.to_json())
    elif terminal.as_json:
        terminal.result(repair.to_json())


def undo_command(folder: Path) -> str:
    return shlex.join(
        ["mergecast", "undo", f"./{folder}" if str(folder)[0] == "-" else str(folder)]
    )


def show_problems(terminal: Terminal, problems: Mapping[str, str], fields: dict[str, Any]) -> None:
    """The last words of a run, with the `fields` of its JSON object."""
    lines = [f"{path}: {cause}" for path, cause in problems.items()]
    if len(lines) == 1:
        terminal.error(lines[0], **fields)
        return
    for line in lines:
        terminal.say(f"  {line}", "red")
    terminal.error(f"{counted(len(lines), 'path')} could not be put right, as {lines[0]}", **fields)


def _tree_lines(node: Node, plan: Plan, lead: str, indent: str, depth: int) -> Iterator[str]:
    if not node.merge:
        yield f"{lead}{node.members[0]} sends {plan.rates[node.members[0]]}"
        return
    yield f"{lead}{_set(node.members)} recovers with {sum(node.merge.rates.values())}"
    drawn = node.children[: _MOST_BRANCHES_DRAWN if depth < _DEEPEST_LEVEL_DRAWN else 0]
    for child in drawn:
        branch, trunk = ("└─ ", "   ") if child is node.children[-1] else ("├─ ", "│  ")
        yield from _tree_lines(child, plan, indent + branch, indent + trunk, depth + 1)
    if hidden := sum(len(child.members) for child in node.children[len(drawn) :]):
        yield f"{indent}└─ … {counted(hidden, 'client')}"


def _set(members: Sequence[str]) -> str:
    return "{" + listed(list(members)) + "}"


def _senders(rates: Mapping[str, int]) -> dict[str, int]:
    return {client: rate for client, rate in rates.items() if rate}


def _rates(rates: Mapping[str, int]) -> list[str]:
    return [f"{client}={rate}" for client, rate in rates.items()]
