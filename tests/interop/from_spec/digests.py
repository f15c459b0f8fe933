"""Bitmaps, seats, and the digests of views, histories and plans."""

import hashlib
from typing import NamedTuple

DEFAULT_COST = 1_000_000


class Member(NamedTuple):
    id: str
    incarnation: str
    has: frozenset
    cost: int = DEFAULT_COST
    fair: bool = False
    exits: int = 0


def to_bitmap(packets):
    number = sum(1 << packet for packet in packets)
    return number.to_bytes((number.bit_length() + 7) // 8, "little")


def from_bitmap(bitmap):
    return frozenset(p for p in range(8 * len(bitmap)) if bitmap[p // 8] >> p % 8 & 1)


def seat_order(name):
    return len(name), name


def labelled(label, *lines):
    """The bytes that are hashed."""
    lines = [",".join(map(str, line)) if isinstance(line, list) else line for line in lines]
    return "".join(f"{line}\n" for line in [f"mergecast/1 {label}", *lines]).encode()


def digest(label, *lines):
    return hashlib.sha256(labelled(label, *lines)).hexdigest()[:32]


def view_digest(members, manifest=None):
    """The members are in seat order."""
    lines = [manifest] if manifest else []
    for member in members:
        holding = to_bitmap(member.has).hex()
        if member.cost != DEFAULT_COST or member.fair:
            holding += f" {member.cost} {member.fair:d}"
        if member.exits:  # [G2]
            holding += f" x{member.exits}"
        lines += [member.id, member.incarnation, holding]
    return digest("view", *lines)


def first_history(view, generation):
    return digest("start", view, generation)


def next_history(history, seats, alpha, rates):
    return digest("merge", history, list(seats), alpha, list(rates))


def plan_digest(view, histories):
    return digest("plan", view, *histories)
