"""Options that several commands share, and the small syntaxes inside option values."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted


def option(
    flag: str,
    description: str,
    metavar: str | None = None,
    *aliases: str,
    words: Iterable[str] = (),
) -> Any:
    """An option that also reads its `MERGECAST_*` variable. The shell completes its `words`."""
    variable = "MERGECAST_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(
        flag,
        *aliases,
        help=description,
        metavar=metavar,
        envvar=variable,
        autocompletion=(lambda: list(words)) if words else None,
    )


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
