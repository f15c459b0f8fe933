"""Options that several commands share, and the small syntaxes inside option values."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.limits import MAX_PACKETS


def option(flag: str, description: str, metavar: str | None = None, *aliases: str) -> Any:
    """An option that also reads its `MERGECAST_*` variable."""
    variable = "MERGECAST_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, help=description, metavar=metavar, envvar=variable)


InstanceFile = Annotated[str, typer.Argument(metavar="FILE", help="An instance, or - for stdin.")]
Json = Annotated[bool, option("--json", "Print one JSON object; progress goes to stderr.")]
Processes = Annotated[bool, option("--processes", "Run each agent in a process of its own.")]
OwnBroker = Annotated[
    str | None, option("--broker", "Use this broker, not an embedded one.", "URL")
]
SwarmName = Annotated[str | None, option("--swarm", "The name that its agents share.", "NAME")]
OwnSwarmName = Annotated[str | None, option("--swarm", "Its name, random by default.", "NAME")]
Costs = Annotated[
    list[str] | None,
    option("--cost", "Prices per broadcast, such as a=3,b=0.5; 1 by default.", "ID=PRICE,..."),
]
Fair = Annotated[bool, option("--fair", "Among the best plans, take the most even loads.")]
Report = Annotated[Path | None, option("--report", "Also write an HTML page here.", "FILE")]
Seed = Annotated[int, option("--seed", "For the method random.", "S")]
Timeout = Annotated[float, option("--timeout", "Give up after this long without headway.", "S")]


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


def merged_costs(clients: Sequence[str], from_file: object, given: list[str] | None) -> Any:
    """The file's costs, overridden by `--cost`: `id=price` items, or one bare price per client."""
    if not given:
        return from_file
    items = [item.strip().rpartition("=") for text in given for item in text.split(",")]
    try:
        named = [(id_.strip(), float(price)) for id_, _, price in items]
    except ValueError:
        raise InputError(f"--cost looks like a=3,b=0.5, not {quoted(','.join(given))}") from None
    if not any(id_ for id_, _ in named):
        if len(named) != len(clients):
            raise InputError(f"--cost has {len(named)} prices for {len(clients)} clients")
        return {client: price for client, (_, price) in zip(clients, named, strict=True)}
    return (from_file if isinstance(from_file, dict) else {}) | dict(named)


FollowLinks = Annotated[
    bool, option("--follow-links", "Take what each link points to in place of the link.")
]


def bit_rate(text: str) -> float:
    """Read a rate such as `200Mbit` or `1.5Gbps`, as bits per second."""
    pattern = r"([0-9]{1,15}(?:\.[0-9]{1,6})?) ?([kKmMgG]?)(?:[bB]it(?:/s)?|bps)"
    if not (match := re.fullmatch(pattern, text.strip())):
        raise InputError(f"a rate looks like 200Mbit, not {quoted(text)}")
    return float(float(match[1]) * 1000 ** " kmg".index(match[2].lower() or " "))
