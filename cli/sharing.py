"""The options that `share`, `join` and `watch` have in common."""

import os
from pathlib import Path
from typing import Annotated

from mergecast.agents.sharing.stored import read_ticket_file
from mergecast.cli.options import option
from mergecast.protocol import InputError

ExistingBrokers = Annotated[
    list[str], option("--broker", "Use this existing broker. Repeat it for fallbacks.", "URL")
]
Interface = Annotated[
    str | None,
    option("--interface", "Use only this address of ours; 127.0.0.1 stays local.", "ADDRESS"),
]
MemberId = Annotated[
    str | None, option("--id", "This member's name; by default, from the host name.", "ID")
]
TicketFile = Annotated[
    Path | None, option("--ticket-file", "Read the ticket here, or set MERGECAST_TICKET.", "FILE")
]


def given_ticket(argument: str | None, file: Path | None) -> str | None:
    if argument is not None and file:
        raise InputError("give the ticket or --ticket-file, not both")
    if file:
        return read_ticket_file(file)
    return argument if argument is not None else os.environ.get("MERGECAST_TICKET") or None
