"""Asking a publication's members who has which version."""

import math
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.disk.options import Options
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.access import network_for
from mergecast.agents.sharing.ticket import NEEDS_A_LASTING_TICKET, Ticket, looks_like_ticket
from mergecast.agents.versions.client import BulletinClient, client_of
from mergecast.agents.versions.publication import Publication
from mergecast.agents.versions.record import BulletinRecord
from mergecast.agents.versions.replica import Replica
from mergecast.protocol import InputError, MergecastError
from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.versions.notes import Posting, RegisterEntry
from mergecast.protocol.versions.status import Status, status_of

SEARCH_TIME = 3.0
"""Seconds to look for members, before a folder tells what it remembers."""

_LOOKING_TIME, _PAUSE = 3.0, 0.1


class _Target(NamedTuple):
    ticket: Ticket
    hints: Iterable[str]
    record: BulletinRecord
    own: RegisterEntry | None = None


@public("on_status")
async def status(
    target: str | os.PathLike[str],
    *,
    wait: bool = False,
    forget: Iterable[str] = (),
    timeout: float | None = None,
    broker: Brokers | None = None,
    interface: str | None = None,
    on_status: Callable[[Status], object] | None = None,
    on_event: EventHandler | None = None,
) -> Status:
    """Who has which version. The `target` is a lasting ticket, or the folder of any member.

    With `wait`, it returns once all are `up_to_date`, or after `timeout` seconds, and keeps
    `on_status` informed until then. `forget` takes machines that are off from every list.
    """

    def is_enough(found: Status) -> bool:
        if wait and on_status:
            on_status(found)
        return not wait or found.up_to_date

    return await observe(
        target, is_enough, forget, timeout, broker, interface, on_event, waits=wait
    )


async def observe(
    target: str | os.PathLike[str],
    is_enough: Callable[[Status], bool],
    forget: Iterable[str],
    timeout: float | None,
    broker: Brokers | None,
    interface: str | None,
    on_event: EventHandler | None,
    *,
    waits: bool,
) -> Status:
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"the timeout must be a positive number of seconds, not {timeout}")
    tell, ends_at = on_event or (lambda _: None), time.monotonic() + (timeout or math.inf)
    ticket, hints, record, own = await in_thread(lambda: _target(os.fspath(target)))
    if own and not (broker or ticket.hosts or waits or forget):
        tell(Notice("the members are at an existing broker, which --broker URL names"))
        return status_of(record.head, [], record.register.entries, own, int(time.time()))
    network = network_for(ticket, interface)
    async with client_of(
        ticket, hints, broker, network, record, Posting(), tell, asks_to_look=not waits
    ) as client:
        try:
            await client.meet(timeout or (SEARCH_TIME if own else None))
        except MergecastError as error:
            if not own and (isinstance(error, InputError) or not waits or timeout):
                raise
            tell(Notice(str(error)))
        await client.until(
            lambda: not any(c.looking for c in client.bulletin.members), _LOOKING_TIME
        )
        _forget(client, list(forget))
        while True:
            found, is_settled = client.status(own), client.bulletin.has_met_all or not waits
            if (is_settled and is_enough(found)) or time.monotonic() >= ends_at:
                return found
            await client.until(lambda: False, _PAUSE)


def _forget(client: BulletinClient, names: list[str]) -> None:
    machines = client.status().members
    for name in names:
        if not (rows := [each for each in machines if each.name == name]):
            known = listed(list(dict.fromkeys(each.name for each in machines)))
            raise InputError(f"no machine is named {quoted(name, 80)}; there are {known or 'none'}")
        if all(each.online for each in rows):
            raise InputError(f"{name} is on, and would be listed again; stop it first")
    for name in names:
        client.forget(name)


def _target(text: str) -> _Target:
    if looks_like_ticket(text):
        return _Target(ticket := _lasting(Ticket.parse(text)), (), BulletinRecord(None, ticket))
    publication = Publication(folder := Path(text))
    if given := publication.choices().ticket:
        record = BulletinRecord(publication.home, ticket := Ticket.parse(given))
        record.note_head(head := publication.head())
        entry = record.blank_entry(folder).model_copy(update={"publishes": True})
        return _Target(
            ticket,
            (),
            record,
            record.register.stamped(entry.holding(head, (), ()), int(1000 * time.time())),
        )
    if not (remembered := stored.recall_ticket(folder)):
        cause = (
            "has been neither published nor joined"
            if folder.exists()
            else "is no folder and no ticket"
        )
        raise InputError(f"{text} {cause}")
    record = BulletinRecord(folder, ticket := _lasting(remembered.ticket))
    replica = Replica(folder, ticket.binding, Options(), 0, lambda _: None)
    replica.refresh()
    replica.look()
    record.note_head(head := replica.baseline.head)
    entry = record.blank_entry(folder).holding(head, replica.edited, replica.problems)
    return _Target(
        ticket, remembered.hosts, record, record.register.stamped(entry, int(1000 * time.time()))
    )


def _lasting(ticket: Ticket) -> Ticket:
    if not ticket.is_lasting:
        raise InputError(NEEDS_A_LASTING_TICKET.format("`status`"))
    return ticket
