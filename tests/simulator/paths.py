"""The paths that the long run has to reach. `watching.py` says how each is seen."""

from typing import get_args

from mergecast.protocol.messages.frames import FrameKind
from mergecast.protocol.messages.models import FEATURES, Message
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.session.lifecycle import PHASES, ROSTER_STATES
from simulator.troubles import TROUBLES

_NAMED = {
    "world": (
        "16 agents or more, 200 pieces or more, both at once, a slow link, cost, fair, expect, "
        "no expect, stay, key, encryption, multicast at a given rate, multicast at a found rate, "
        "two groups, manifest by digest, manifest 1, manifest 2, "
        "a broker that retains nothing, a broker that takes small packets"
    ),
    "negotiation": (
        "search round, merge of three or more, several plans in a view, later seed, "
        "early message, repeat"
    ),
    "membership": "left, does not answer, is rejected, dead connection, gave up alone",
    "transfer": (
        "several generations, full window, pack, single, zeros, repeated content, "
        "manifest in parts, frame in chunks, chunk lost, overdue rows, audit, "
        "corrupt sender named, rows of an ending view, idle packet, only a part"
    ),
    "sparse": (
        "XOR slice, split packet, left-over generation, dense fallback, "
        "plain generations for a member without it"
    ),
    "multicast": "repair symbol, fallback to MQTT, encrypted datagram",
    "pulls": "call back, congestion, link lost, pack, single, wrong piece, begun again",
    "groups": (
        "crowd, keeper, a member without it, equal members, held start, closed view, stranded, "
        "step aside, keeper steps aside, seat taken back, keeper seated again, dropped listener, "
        "back after an exit, laggard, pulls concealed, report, hung disk, member named, "
        "the sharer stays dead"
    ),
    "record": "HOLDS, GAINED, REQUEST, PIECE, REFUSED, COMPRESSED",
    "disk": "found by search, filled, unwritable, disturbed, spoiled piece noticed",
    "dropped": "repeated, other-view, distrusted, rejected-sender",
}

# The tables allow these, and `Session` never brings them about.
_IMPOSSIBLE = {
    # A view starts only after a review has found the roster different.
    "roster: CURRENT, VIEW_STARTS",
    "roster: UNREVIEWED, VIEW_STARTS",
    "roster: FINISHED_LEFT, VIEW_STARTS",
    # A current roster is not reviewed until it has changed.
    "roster: CURRENT, SAME",
    "roster: CURRENT, ONLY_FINISHED_LEFT",
    "roster: CURRENT, DIFFERENT",
    # The member's return is a change too.
    "roster: FINISHED_LEFT, SAME",
}


def transitions(machine, table):
    every = (f"{machine}: {state.name}, {each.name}" for each in table for state in table[each])
    return [path for path in every if path not in _IMPOSSIBLE]


PATHS = (
    *transitions("phase", PHASES),
    *transitions("roster", ROSTER_STATES),
    *(f"message: {model.model_fields['type'].default}" for model in get_args(Message)),
    *(f"frame: {kind.name}" for kind in FrameKind),
    *(f"trouble: {trouble.__name__.replace('_', ' ')}" for trouble in TROUBLES),
    *(f"choice: {reason.value}" for reason in Reason),
    *(f"feature: {who} {name}" for name in FEATURES for who in ("all have", "some lack")),
    *(f"{group}: {name}" for group, names in _NAMED.items() for name in names.split(", ")),
)


def table(seeds_by_path):
    """Paths that were seen and are not demanded come last."""
    others = [
        f"{seeds_by_path[p]:7,} {p} (not demanded)" for p in sorted(seeds_by_path.keys() - PATHS)
    ]
    return "\n".join(["  Seeds Path", *(f"{seeds_by_path[p]:7,} {p}" for p in PATHS), *others])


def unreached(seeds_by_path):
    return [path for path in PATHS if not seeds_by_path[path]]
