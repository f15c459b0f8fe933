"""How `share` and `publish` hand out their ticket."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

from mergecast.agents import Share
from mergecast.agents.disk.tree import Tree
from mergecast.agents.sharing.stored import check_no_link_leads_to, not_private, write_ticket_file
from mergecast.agents.sharing.ticket import Ticket
from mergecast.broker import BrokerAddress
from mergecast.broker.interfaces import with_port
from mergecast.cli.board import contents
from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.manifests import read_manifest
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.wording import counted

Together = Annotated[
    bool, option("--together", "Send nothing until those N are there, to spare the network.")
]
TicketOutput = Annotated[
    Path | None, option("--ticket-file", "Also write the ticket here, for you only.", "FILE")
]


def manifest_in(name: str | None) -> Manifest | None:
    if isinstance(manifest := None if name is None else read_manifest(name), str):
        raise InputError("--manifest takes a file here, as there is nobody yet to ask for a digest")
    return manifest


class Invitation:
    def __init__(
        self,
        terminal: Terminal,
        folder: Path,
        brokers: Sequence[BrokerAddress],
        file: Path | None,
        *flags: str,
    ) -> None:
        self._terminal, self._folder, self._file = terminal, folder, file
        self._flags = [*flags, *(word for each in brokers for word in ("--broker", str(each)))]

    def write(self, ticket: str) -> None:
        if self._file and not write_ticket_file(self._file, ticket):
            self._terminal.note(not_private(self._file))

    def show(self, verb: str, ready: Share, *, is_forwarded: bool, follows_links: bool) -> None:
        terminal, folder = self._terminal, self._folder
        if self._file and follows_links:
            check_no_link_leads_to(self._file, folder, filter(None, Tree(ready.manifest).kinds))
        self.write(ready.ticket)
        terminal.say(f"{verb} {folder}: {contents(ready.manifest)}. On each other machine, run")
        terminal.say()
        terminal.say(f"  {self._command(ready.ticket)}", "bold")
        terminal.say()
        terminal.say(_ports(ready, is_forwarded=is_forwarded))

    def conclude(
        self, ready: Share, expect: int | None, goal: str, more: Mapping[str, object]
    ) -> None:
        terminal, manifest = self._terminal, ready.manifest
        what = "file" if self._folder.is_file() else "folder"
        verb = "is" if expect == 1 else "are"
        until = f"{counted(expect, 'member')} {verb} {goal}" if expect else "Ctrl-C"
        terminal.say(f"Anyone with this ticket can read the {what}. Serving until {until}.")
        if terminal.as_json:  # Scripts need the ticket now, and there is only one object.
            fields = {"ticket": ready.ticket, "command": self._command(ready.ticket)}
            sizes = {"files": len(manifest.files), "bytes": manifest.size}
            sizes |= {"port": ready.port, "multicast_port": ready.multicast_port}
            terminal.result({**more, **fields, "manifest": manifest.digest, **sizes})
            terminal.as_json = False

    def renew(self, ticket: str) -> None:
        self._terminal.say("The ticket still works on this subnet. From elsewhere, run")
        self._terminal.say(f"  {self._command(ticket)}", "bold")
        try:
            self.write(ticket)
        except InputError as error:
            self._terminal.note(str(error))

    def _command(self, ticket: str) -> str:
        name = "." if self._folder.is_file() else self._folder.resolve().name
        target = name if name.isprintable() and name[:1] not in ("", "-") else "DIR"
        return shlex.join(["mergecast", "join", ticket, target, *self._flags])


def _ports(ready: Share, *, is_forwarded: bool) -> str:
    multicast = f"UDP {ready.multicast_port} (multicast)"
    if (ticket := Ticket.parse(ready.ticket)).hosts:
        optional = f"{multicast} and UDP 5353 (discovery) are optional"
        outer = with_port(ticket.hosts[0], ticket.port)
        forwarded = f", and {outer} has to lead there" if is_forwarded else ""
        return f"Ports: TCP {ready.port} has to be open here{forwarded}. {optional}."
    pulls = f"TCP {ready.port} (pulls) and " if ready.port else ""
    return f"Ports: only the broker's has to be open. It is faster with {pulls}{multicast}."
