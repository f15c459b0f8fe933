"""Words for what an agent is waiting for."""

from collections.abc import Sequence

from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.interface.events import Notice, Waiting
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages.seal import KEYS_MAY_DIFFER
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.wording import counted


def for_members(awaited: Sequence[Address], roster: Roster, pieces_awaited: int) -> Notice:
    if pieces_awaited and not roster.preparing:
        pieces = counted(pieces_awaited, "piece")
        return Notice(f"waiting for somebody to bring {pieces} that all here lack")
    names = [address.id for address in (*awaited, *roster.preparing)]
    return Waiting(f"waiting for {listed(names)}") if names else Notice("waiting for the disk")


def for_the_start(members: int) -> str:
    return f"waiting for the start, which is held until {members} members are here"


def for_peers(settings: Settings, me: Address, roster: Roster, *, keys_may_differ: bool) -> str:
    members = roster.members()
    if any(address.id == me.id and address != me for address in members):
        return f"waiting for an earlier agent with the id {quoted(me.id)} to answer or go"
    here = listed([address.id for address in members]) or "nobody"
    count = f"{len(members)} of {settings.expect}" if settings.expect else "only"
    hint = f"; {KEYS_MAY_DIFFER}" if keys_may_differ else ""
    return f"waiting for peers in swarm {quoted(settings.swarm)} ({count} here: {here}){hint}"
