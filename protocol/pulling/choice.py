"""The rule by which each member chooses between pulls and the coded broadcast."""

from collections.abc import Collection, Iterable
from enum import Enum, auto
from statistics import median_low

from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.trains import FASTEST_RATE
from mergecast.protocol.transfer.disk_watch import HUNG

WAIT_FOR_OTHERS = 5.0
"""Seconds for which members that still hash or measure put off the choice."""
SETUP = 3.0
"""Seconds that it takes to enter a view, agree on a plan, and bring a broadcast up to speed."""
CLOSED_FOR = 15.0
"""Seconds for which a broadcast takes in nobody who can pull instead."""
_CLEARLY_SOONER, _WORTH_A_CHANGE = 0.8, 0.5
_TRIPS_TO_SET_UP = 30
_CLEARLY_LATER = 1.25
_STRAGGLER, _LOSSIER = 3, 15
_LOSSY, _FAR_FASTER, _MOST_DOUBLINGS = 5, 8, 6
_TRIAL, _LONGEST_DOUBT = 0.06, 120.0


class Reason(Enum):
    """Why a member's data goes the way that it does. The values appear in results."""

    ASKED = "asked"
    NO_MULTICAST = "no-multicast"
    ALONE = "alone"
    MEASURING = "measuring"
    SOONER = "sooner"
    LATE = "late"
    BEHIND = "behind"
    SMALL = "small"
    WAITING = "waiting"
    SPARING = "sparing"
    LOSSY = "lossy"
    TOGETHER = "together"
    FIRST_CHOICE = "first-choice"
    NOT_OFFERED = "not-offered"
    UNREACHABLE = "unreachable"
    BROADCAST_ASKED = "broadcast-asked"
    RATE_LIMIT = "rate-limit"

    @property
    def pulls(self) -> bool:
        return self in _FOR_PULLS


_FOR_PULLS = {
    *(Reason.ASKED, Reason.NO_MULTICAST, Reason.ALONE, Reason.MEASURING),
    *(Reason.SOONER, Reason.LATE, Reason.BEHIND, Reason.SMALL, Reason.WAITING),
}


class Arrival(Enum):
    """How a member came, compared with the others."""

    ABOUT_THEN = auto()
    HELD = auto()
    """The start was held for it."""
    APART = auto()
    """It pulled alone for a while, or came while another did."""
    RESTARTED = auto()
    """It may not last, and so should not cost the others a plan."""
    SHUT_OUT = auto()
    """A keeper holds a view closed, and this member is not in it."""
    QUEUED = auto()
    """It is shut out, and has chosen to wait for the next view."""
    DROPPED = auto()
    """It was in a broadcast, which went on without it."""


def choose(
    me: Neighbour,
    others: Collection[Neighbour],
    wanted: int,
    piece_size: int,
    *,
    waited: float,
    freed: int,
    arrival: Arrival = Arrival.ABOUT_THEN,
    round_trip: float = 0,
    is_overloaded: bool = False,
    sparing: Reason | None = None,
    drops: int = 0,
) -> Reason:
    """A member that has not `waited` long puts the choice off until it has more to go by.

    `freed` is the pull rate of those that have just finished, which the others will take up.
    `sparing` is the verdict of that module. `drops` counts the broadcasts that dropped it.
    """
    if reason := _by_loss(me, others, piece_size, waited / 2 ** min(drops, _MOST_DOUBLINGS)):
        return reason
    if reason := _without_comparing(me, others, wanted, piece_size, arrival):
        return reason
    if sparing and arrival is not Arrival.HELD:
        return sparing
    assert me.offer
    group = [me, *(each for each in others if may_join(each, me))]
    if len(group) == 1:
        return Reason.ALONE
    if arrival is Arrival.HELD:
        return Reason.TOGETHER
    is_early = any(each.lacks is None for each in group)
    is_early |= 2 * sum(map(_has_measured, group)) <= len(group)
    if (waited < WAIT_FOR_OTHERS and is_early) or (me.is_pulling and not me.offer.multicast_rate):
        return Reason.MEASURING
    # Where processors are the limit and not the network, a broadcast spares nothing.
    is_network_fast = me.offer.multicast_rate == FASTEST_RATE
    setup = max(SETUP, _TRIPS_TO_SET_UP * round_trip) if is_network_fast else SETUP
    # Its own rate shows whether anybody holds the broadcast up, and a sender drops such a one.
    goes_by_itself = not me.is_pulling and any(each.role.keeps for each in others)
    heard = _heard([me] if goes_by_itself else group)
    sizes = piece_size, piece_size * compressed_share(others)
    reason = _compare(me, group, heard, sizes, waited, freed, arrival, setup)
    # Its rates then show its processors and not the network. It may follow others, but not lead.
    is_in_doubt = is_overloaded and waited < _LONGEST_DOUBT and not _has_begun(group)
    return Reason.MEASURING if is_in_doubt and reason is Reason.FIRST_CHOICE else reason


def _by_loss(
    me: Neighbour, others: Collection[Neighbour], piece_size: int, waited: float
) -> Reason | None:
    """Heavy loss all but stops TCP, and hardly slows a broadcast. So it has one after the rest."""
    assert me.offer
    offer, keepers = me.offer, [each.offer for each in others if each.role.keeps]
    if not (offer.multicast_rate and keepers) or any(
        each and each.via == "direct" for each in (offer, *keepers)
    ):
        return None
    if offer.is_lossy:
        return Reason.LOSSY if offer.multicast_rate >= (offer.pull_rate or 0) else Reason.SOONER
    if not (me.is_pulling and waited >= WAIT_FOR_OTHERS and _is_starved_by_loss(me)):
        return None
    are_others_done = all(
        each.lacks == 0 or each.role.disk == HUNG or _is_starved_by_loss(each) for each in others
    )
    is_long = piece_size * offer.lacks > CLOSED_FOR * (offer.pull_rate or 0)
    return Reason.LOSSY if is_long and are_others_done else None


def _is_starved_by_loss(member: Neighbour) -> bool:
    offer = member.offer
    if not offer or offer.loss < _LOSSY:
        return False
    return _FAR_FASTER * (offer.pull_rate or 0) < (offer.multicast_rate or 0)


def _without_comparing(
    me: Neighbour, others: Collection[Neighbour], wanted: int, piece_size: int, arrival: Arrival
) -> Reason | None:
    assert me.offer
    whole = [each.offer for each in others if each.offer and each.has_all]
    if any(offer.via == "direct" for offer in (me.offer, *whole)):
        return Reason.ASKED
    if not whole and any(each.has & wanted for each in others if not each.offer):
        return Reason.NOT_OFFERED
    if not _may_hear(me, me.channel):
        return Reason.NO_MULTICAST
    if arrival is Arrival.DROPPED and any(each.role.keeps for each in others):
        return Reason.BEHIND
    if arrival is Arrival.RESTARTED:
        return Reason.LATE
    if arrival is Arrival.SHUT_OUT:
        return _pull_or_queue(me, others, piece_size)
    return Reason.FIRST_CHOICE if arrival is Arrival.QUEUED else None


def _has_begun(group: list[Neighbour]) -> bool:
    return any(each.lacks and not each.is_pulling for each in group)


def may_join(member: Neighbour, me: Neighbour) -> bool:
    """One that keeps another part would only make a broadcast longer."""
    reason = member.offer.reason if member.offer and member.is_pulling else None
    is_out = reason in (Reason.BEHIND.value, Reason.SMALL.value)
    is_out |= member.is_lossy
    is_out |= member.lacks is not None and member.unwanted != me.unwanted
    return member.lacks != 0 and _may_hear(member, me.channel) and not is_out


def compressed_share(others: Iterable[Neighbour]) -> float:
    """How much of the data will be left to send, by the keepers' samples."""
    samples = (each.offer.compressed for each in others if each.offer and each.role.keeps)
    return min(samples, default=100) / 100


def _pulling_time(group: list[Neighbour], piece_size: int, freed: int) -> float | None:
    """On a switch, large gaps take longer than this. That shows once the small ones are filled."""
    pulls = [
        (e.lacks, e.offer.pull_rate) for e in group if e.lacks and e.offer and e.offer.pull_rate
    ]
    gaps, rates = sum(lacks for lacks, _ in pulls), sum(rate for _, rate in pulls)
    return piece_size * gaps / (freed + rates) if pulls else None


def _heard(members: Iterable[Neighbour]) -> list[int]:
    return [e.offer.multicast_rate for e in members if e.offer and e.offer.multicast_rate]


def _pull_or_queue(me: Neighbour, others: Collection[Neighbour], piece_size: int) -> Reason:
    """Latecomers that get in each other's way do better to wait for a broadcast of their own."""
    late = [me, *(each for each in others if each.is_pulling and may_join(each, me))]
    pulling = _pulling_time(late, piece_size, 0)
    if len(late) == 1 or not (pulling and me.is_pulling):
        return Reason.LATE
    together = sum(each.offer.pull_rate or 0 for each in late if each.offer)
    rate = median_low(_heard((me, *others)) or [together])
    broadcast = CLOSED_FOR + SETUP + piece_size * max(each.lacks or 0 for each in late) / rate
    return Reason.LATE if pulling < _CLEARLY_LATER * broadcast else Reason.FIRST_CHOICE


def _may_hear(member: Neighbour, channel: str | None) -> bool:
    is_deaf = member.offer and member.offer.multicast_rate == 0
    return bool(channel) and member.channel == channel and not is_deaf


def _has_measured(member: Neighbour) -> bool:
    """One that is in a view has made its choice, with rates or without."""
    offer = member.offer
    if offer and offer.pulling:
        return bool(offer.pull_rate and offer.multicast_rate)
    return member.lacks is not None


def _compare(
    me: Neighbour,
    group: list[Neighbour],
    heard: list[int],
    sizes: tuple[int, float],
    waited: float,
    freed: int,
    arrival: Arrival,
    setup: float,
) -> Reason:
    """A broadcast takes at least the largest gap, at the rate of the slowest listener.

    A piece has two `sizes`: its own, by which pulls are measured, and that on the wire.
    """
    assert me.offer
    piece_size, on_the_wire = sizes
    pulling = _pulling_time(group, piece_size, freed)
    if not heard or pulling is None:
        return Reason.MEASURING if me.is_pulling else Reason.FIRST_CHOICE
    slowest = min(rate for rate in heard if rate * _STRAGGLER >= median_low(heard))
    usual_loss = median_low(each.offer.loss for each in group if each.offer)
    is_lossy = me.offer.loss >= usual_loss + _LOSSIER
    if is_lossy or (me.offer.multicast_rate or slowest) < slowest:  # It would hold up the others.
        return Reason.SOONER
    broadcast = setup + on_the_wire * max(each.lacks or 0 for each in group) / slowest
    # Near the line, members could choose differently. So the first to choose draws the others.
    has_begun = _has_begun(group)
    bar = _CLEARLY_LATER if arrival is Arrival.APART else _CLEARLY_SOONER
    bar = _WORTH_A_CHANGE if has_begun else bar
    if pulling < bar * broadcast:
        return Reason.SOONER
    # A slow broadcast starves the pulls that could show it up, so a long one is not begun in haste.
    is_hasty = not has_begun and waited < min(WAIT_FOR_OTHERS, _TRIAL * broadcast)
    return Reason.MEASURING if is_hasty else Reason.FIRST_CHOICE
