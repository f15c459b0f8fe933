"""A finished plan, as lines for people."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mergecast.agents import Agreement
from mergecast.cli.terminal import Terminal
from mergecast.protocol import Instance, Merge, Plan
from mergecast.protocol.errors import listed

_DEEPEST_LEVEL_DRAWN = 12
_MOST_BRANCHES_DRAWN = 24


@dataclass(frozen=True)
class Node:
    """A coalition in the merge tree. A single client has no merge and no children."""

    members: tuple[str, ...]
    merge: Merge | None = None
    children: tuple["Node", ...] = ()


def merge_tree(plan: Plan) -> Node:
    owners = {client: Node((client,)) for client in plan.rates}
    for merge in plan.merges:
        children = {id(owners[client]): owners[client] for client in merge.members}
        node = Node(merge.members, merge, tuple(children.values()))
        owners.update(dict.fromkeys(merge.members, node))
    return next(iter(owners.values()))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def merge_line(merge: Merge) -> str:
    proposer = f" proposed by {merge.proposer}," if merge.proposer else ""
    rates = _rates(merge.rates if len(merge.rates) <= 8 else _senders(merge.rates))
    return f"merge   {_set(merge.members)}{proposer} α = {merge.alpha}, rates {listed(rates) or 0}"


def saving(sent: int, baseline: int) -> str:
    if not baseline or sent == baseline:
        return "the same"
    percent = 100 * abs(baseline - sent) // baseline  # rounded down, so never flattering
    return f"saves {percent}%" if sent < baseline else f"{percent}% more"


def show_plan(terminal: Terminal, instance: Instance, plan: Plan) -> None:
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
        f"and {counted(instance.packet_count, 'packet')}: the proven minimum",
        "bold green",
    )
    for name, count in (
        ("uncoded broadcast", instance.uncoded_broadcast),
        ("unicast", instance.unicast),
    ):
        say(f"  {name:<18}{count:>8,}  ({saving(plan.sum_rate, count)})")
    say(f"  certificate: {listed([_set(part) for part in plan.certificate])}")


def show_agreement(terminal: Terminal, agreement: Agreement) -> None:
    if terminal.as_json:
        terminal.result(agreement.to_json())
    else:
        terminal.say()
        show_plan(terminal, agreement.instance, agreement.plan)
        terminal.say(f"  control messages published: {agreement.control_messages:,}")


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
