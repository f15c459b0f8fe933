"""Numbers and names, worded and cut to fit a drawing."""

import unicodedata
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

from mergecast.protocol import Merge
from mergecast.protocol.errors import listed

Rate: TypeAlias = int | Fraction


def number(value: Rate) -> str:
    return f"{value.numerator:,}" if value.denominator == 1 else str(value)


def braced(members: Sequence[str]) -> str:
    return "{" + listed(list(members)) + "}"


def local_sum(merge: Merge) -> str:
    return number(sum(merge.rates.values()))


def merge_tooltip(merge: Merge) -> str:
    senders = [f"{client}={number(rate)}" for client, rate in merge.rates.items() if rate]
    lines = [
        f"{braced(merge.members)} recovers with {local_sum(merge)}",
        f"rates {listed(senders) or 0}",
        f"α = {number(merge.alpha)}",
    ]
    if merge.proposer:
        lines.append(f"proposed by {merge.proposer}")
    return "\n".join(lines)


def text_width(text: str) -> float:
    """Pixels at the drawings' font size: a generous guess, as the reader's font is unknown."""
    return sum(map(_letter_width, text))


def shortened(text: str, width: float) -> str:
    """Cut from the middle, because names in a series tend to differ at the end."""
    if len(text) <= width and text_width(text) <= width:
        return text
    for kept in range(min(len(text) - 1, int(width) // 4), 1, -1):
        cut = f"{text[: kept // 2]}…{text[kept // 2 - kept :]}"
        if text_width(cut) <= width:
            return cut
    return "…"


def _letter_width(letter: str) -> float:
    if unicodedata.combining(letter):
        return 0
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 13
    if letter in " ,.:-/fijlrt":
        return 5
    return 9.5 if letter.isupper() else 8
