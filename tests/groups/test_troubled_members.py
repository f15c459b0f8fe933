"""One member's trouble holds up nobody else, in calm simulated shares with the real timers."""

from functools import cache

import pytest

from simulator import troubles
from simulator.rooms import ShareRoom

JOINERS, PIECES, SECONDS_OF_TROUBLE = 4, 128, 24
MID_BROADCAST = 2.5

LINK, LOSS, SILENCE = "its link brings only", "it loses packets", "it has stopped answering"
HUNG, SLOW_DISK = "its disk does not answer", "its disk is slow"


@cache
def usual_seconds(pieces, together):
    room = ShareRoom(JOINERS, pieces, together=together)
    seconds = room.run()
    assert not room.troubles
    return seconds


def run_beside(trouble, at, *, pieces=PIECES, together=False):
    """Return the causes that the sharer gave."""
    room = ShareRoom(JOINERS, pieces, together=together)
    troubled, *healthy = room.joiners
    room.start()
    room.clock.run(at)
    assert not at or room.sharer.session.folder.role.broadcast, "no broadcast is under way"
    troubles.afflict(troubled, trouble, SECONDS_OF_TROUBLE)

    assert room.wait_for(healthy) <= 1.5 * usual_seconds(pieces, together) + 3
    assert room.wait_for([troubled]) <= at + SECONDS_OF_TROUBLE + 2 * room.copy_seconds + 3
    room.clock.run(room.clock.now + 15, lambda: room.sharer.session.is_idle)
    assert room.sharer.session.is_idle
    assert {name for name, _ in room.troubles} <= {troubled.name}
    return [cause for _, cause in room.troubles]


def assert_ends_with(causes, cause):
    """The sharer knows no cause for some troubles, and may correct itself on others."""
    assert not cause or (causes and causes[-1].startswith(cause)), causes


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (troubles.slow_link, LINK),
        (troubles.heavy_loss, LOSS),
        (troubles.deafness, None),
        (troubles.slow_disk, SLOW_DISK),
        (troubles.hung_disk, HUNG),
        (troubles.slow_hashing, "it is slow to check"),
        (troubles.starved_processor, None),
        (troubles.freezing, SILENCE),
        (troubles.stuttering, None),
        (troubles.restarts, None),
    ],
)
def test_trouble_from_the_start(trouble, cause):
    assert_ends_with(run_beside(trouble, 0), cause)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (troubles.slow_link, LINK),
        (troubles.heavy_loss, LOSS),
        (troubles.deafness, None),
        (troubles.outage, SILENCE),
        (troubles.slow_disk, None),
        (troubles.hung_disk, HUNG),
        (troubles.starved_processor, None),
        (troubles.freezing, SILENCE),
        (troubles.stuttering, None),
        (troubles.restarts, None),
    ],
)
def test_trouble_in_the_middle_of_a_broadcast(trouble, cause):
    assert_ends_with(run_beside(trouble, MID_BROADCAST, together=True), cause)


def test_listeners_do_not_turn_to_pulls_because_another_finds_the_broadcast_slow():
    """They have chosen it by their rates, and the hung member corrects its own."""
    assert_ends_with(run_beside(troubles.hung_disk, 4, pieces=2 * PIECES), HUNG)


@pytest.mark.parametrize("at", [0.25, 0.3, 0.35])
def test_a_member_that_freezes_while_its_move_is_due_holds_up_nobody(at):
    room = ShareRoom(JOINERS, PIECES, together=True)
    frozen, *healthy = room.joiners
    room.start()
    room.clock.run(at)
    assert not room.published[b"accept"]
    troubles.afflict(frozen, troubles.freezing, SECONDS_OF_TROUBLE)

    assert room.wait_for(healthy) <= 1.5 * usual_seconds(PIECES, True) + 3
    departure = room.sharer.session.departures.get(frozen.session.me.id)
    assert departure.was_silent, "which the sharer gives as the cause"
    room.wait_for([frozen])
