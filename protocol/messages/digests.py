"""Digests, by which agents show that they mean the same thing without sending it again."""

import hashlib
from collections.abc import Iterable, Mapping

from mergecast.protocol import bitmaps
from mergecast.protocol.messages.models import GROUPS, VERSION, Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.planning.partition import Step
from mergecast.protocol.planning.preferences import UNIT_PRICE


def view(members: Mapping[Address, Hello]) -> str:
    """Of the announcements, in seat order."""
    manifest = next((hello.manifest for hello in members.values()), None)
    lines = [manifest] if manifest else []
    is_grouped = all(GROUPS in hello.features for hello in members.values())
    for address, hello in members.items():
        holding = bitmaps.to_bytes(hello.bitmap).hex()
        if hello.fair or hello.cost != UNIT_PRICE:
            holding += f" {hello.cost} {int(hello.fair)}"
        if is_grouped and hello.role.exits:
            holding += f" x{hello.role.exits}"
        lines += [address.id, address.incarnation, holding]
    return _digest("view", lines)


def first_history(view_digest: str, generation: int) -> str:
    return _digest("start", [view_digest, str(generation)])


def next_history(history: str, step: Step) -> str:
    members, rates = step.coalition.members, step.coalition.rates
    return _digest("merge", [history, _numbers(members), str(step.alpha), _numbers(rates)])


def plan(view_digest: str, histories: Iterable[str]) -> str:
    return _digest("plan", [view_digest, *histories])


def _numbers(numbers: Iterable[int]) -> str:
    return ",".join([str(number) for number in numbers])


def _digest(label: str, lines: list[str]) -> str:
    text = "\n".join([f"mergecast/{VERSION} {label}", *lines, ""])
    return hashlib.sha256(text.encode()).hexdigest()[:32]
