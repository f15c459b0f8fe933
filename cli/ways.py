"""Which way a member's data went and why, in one sentence."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `solve` should not pay for loading the agents
    from mergecast.agents import Repair

_DIRECTLY = "directly between members"
_FOR_PULLS = {
    "asked": "a member was given --via direct",
    "no-multicast": "multicast was off or did not arrive",
    "alone": "there was no second receiver to share a broadcast",
    "measuring": "the transfer was too short to compare the two ways",
    "late": "a broadcast had begun without this member, or it had just been restarted",
    "behind": "a member could not keep up with the broadcast",
    "waiting": "no other member came in time to share a broadcast",
    "small": "so little was missing",
    "sooner": "that measured faster than a broadcast",
}
_FOR_A_BROADCAST = {
    "together": "--together was given",
    "sparing": "several members needed it, and multicast was fast",
    "lossy": "a member loses so many packets that pulling crawled",
    "first-choice": "pulling did not measure clearly faster",
    "not-offered": "a member that had or needed it takes no part in pulls",
    "unreachable": "no direct connection could bring it",
    "broadcast-asked": "--via broadcast was given",
    "rate-limit": "--rate was given, which only a broadcast can keep to",
}


def way_sentence(repair: Repair, *, has_multicast: bool = True) -> str | None:
    """None if no data moved. A reason that came too late to move any data is left out."""
    reason = repair.via_reason or ""
    broadcast = "by coded broadcast"
    if not has_multicast:
        broadcast += " through the broker"
    elif repair.served_over_mqtt:
        broadcast += " (through the broker, as multicast did not arrive)"
    elif repair.pieces_relayed:
        broadcast += " (through the broker to those that multicast did not reach)"
    match repair.via:
        case "direct":
            way, why = f"The data went {_DIRECTLY}", _FOR_PULLS.get(reason)
        case "broadcast":
            way, why = f"The data went {broadcast}", _FOR_A_BROADCAST.get(reason)
        case "both" if reason in _FOR_PULLS:
            way, why = f"Some data went {broadcast} and the rest {_DIRECTLY}", _FOR_PULLS[reason]
        case "both":
            way = f"Some data went {_DIRECTLY} and the rest {broadcast}"
            why = _FOR_A_BROADCAST.get(reason)
        case _:
            return None
    return f"{way}, because {why}." if why else f"{way}."
