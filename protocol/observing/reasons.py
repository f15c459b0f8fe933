"""Why a member's data goes the way that it does, in words for those who watch."""

from collections.abc import Iterable
from statistics import mode

from mergecast.protocol.observing.story import PullProgress, Round
from mergecast.protocol.wording import amount, counted

WORDS = {
    "asked": "a member was given --via direct",
    "no-multicast": "multicast is off or does not arrive",
    "alone": "no second receiver would share a broadcast",
    "measuring": "members pull until both ways are measured",
    "sooner": "pulling measured faster than a broadcast",
    "late": "a broadcast had begun without the member, or it had just been restarted",
    "behind": "a broadcast went on without the member",
    "together": "the start was held for all, so that one broadcast serves them",
    "small": "little is missing",
    "waiting": "others may be about to need the same",
    "sparing": "several members need the same and multicast is fast, so it is broadcast",
    "lossy": "the member loses so many packets that pulling crawls, so the rest is broadcast",
    "first-choice": "pulling did not measure clearly faster, so the rest is broadcast",
    "not-offered": "a holder takes no part in pulls, so the rest is broadcast",
    "unreachable": "no direct connection brings the rest, so it is broadcast",
}


def why(pullers: Iterable[PullProgress]) -> str:
    """The commonest reason, as the end of a sentence."""
    known = [WORDS[each.reason] for each in pullers if each.reason in WORDS]
    return f": {mode(known)}." if known else "."


def wire_sentence(round_: Round) -> str:
    """Which way the rows go, and what that costs the network."""
    wire = round_.sent and round_.sent.wire
    took = f" That took {amount(wire)} on the wire." if wire else ""
    if not (by_broker := len(round_.members) - round_.by_multicast):
        return f"By multicast, each packet crosses the network once for all.{took}"
    if round_.by_multicast:
        members = counted(by_broker, "member")
        return f"Packets go by multicast, and the broker copies them to {members}.{took}"
    copied = "Over a broker, each member gets its own copy of each packet."
    return f"{copied}{took} Multicast would carry each once."
