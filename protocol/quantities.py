"""The small syntaxes in which people give sizes, rates and lists of packets."""

import re
from contextlib import suppress
from typing import SupportsFloat

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import MAX_PACKETS


def packet_numbers(text: str) -> set[int]:
    """Read a list such as `1,3-7`. An empty one is an empty has-set."""
    numbers: set[int] = set()
    for item in filter(None, (part.strip() for part in text.split(","))):
        if not (match := re.fullmatch(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?", item)):
            raise InputError(f"--has takes numbers and ranges such as 1,3-7, not {quoted(item)}")
        low, high = int(match[1]), int(match[2] or match[1])
        if low > high:
            raise InputError(f"--has: the range {item} runs backwards")
        if high >= MAX_PACKETS:
            raise InputError(
                f"--has: {high:,} is over the highest packet number, {MAX_PACKETS - 1:,}"
            )
        numbers.update(range(low, high + 1))
    return numbers


def byte_count(text: str) -> int:
    """Read a size such as `8MiB`, `1.5GB` or `4096`. A bare K, M or G is binary."""
    match = re.fullmatch(
        r"([0-9]{1,15}(?:\.[0-9]{1,6})?) ?(?:([kmgt])(i|ib|b)?|b)?", text.strip().lower()
    )
    if not match:
        raise InputError(f"a size looks like 4096, 64KiB or 1.5GB, not {quoted(text)}")
    number, prefix, suffix = match.groups()
    power = " kmgt".index(prefix or " ")
    return int(float(number) * (1000 if suffix == "b" else 1024) ** power)


def bit_rate(rate: str | float | None) -> float | None:
    """Read a rate such as `200Mbit` or `1.5Gbps`, as bits per second. A number is that already."""
    if rate is None:
        return None
    if isinstance(rate, SupportsFloat):
        with suppress(OverflowError):
            return float(rate)
    pattern = r"([0-9]{1,15}(?:\.[0-9]{1,6})?) ?([kKmMgG]?)(?:[bB]it(?:/s)?|bps)"
    if not (match := isinstance(rate, str) and re.fullmatch(pattern, rate.strip())):
        raise InputError(f"a rate looks like 200Mbit, not {quoted(rate)}")
    return float(float(match[1]) * 1000 ** " kmg".index(match[2].lower() or " "))
