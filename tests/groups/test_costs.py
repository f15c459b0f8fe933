"""What a share costs in messages, data and time, in calm simulated rooms with the real timers."""

import pytest

from mergecast.protocol.pulling.choice import Reason
from simulator.lines import Line
from simulator.rooms import ShareRoom

FEW, MANY = 10, 40


def slow_crowd(members, **options):
    """The folder is small, but it moves so slowly that there is time to count."""
    room = ShareRoom(members - 1, 64, piece=4096, rate=2e6, **options)
    room.broker.group_line = Line(room.clock, 200e3)
    for machine in room.machines:
        machine.link_line, machine.lag = Line(room.clock, 200e3), 0.1
    room.start()
    return room


def messages_heard(room, start, stop):
    """By one joiner on average, in a time when all are at work."""
    room.clock.run(start)
    before = sum(each.messages_heard for each in room.joiners)
    room.clock.run(stop)
    assert not any(each.session.folder.is_complete for each in room.joiners)
    return (sum(each.messages_heard for each in room.joiners) - before) / len(room.joiners)


def messages_heard_once_measured(room):
    """Each puller tells everybody its first rates, but only once."""
    room.clock.run(30, lambda: all(each.session.folder.offer.pull_rate for each in room.joiners))
    return messages_heard(room, room.clock.now + 1, room.clock.now + 5)


def test_a_listener_hears_no_more_in_a_larger_crowd_and_equals_negotiate_as_one():
    few, many = (slow_crowd(members, together=True) for members in (FEW, MANY))
    assert 0 < messages_heard(many, 3, 6) <= messages_heard(few, 3, 6)
    assert len(many.sharer.session.view.seating) == MANY
    assert 0 < many.published[b"moves"] + many.published[b"accept"] <= 6


def test_a_puller_hears_no_more_in_a_larger_crowd():
    few, many = (slow_crowd(members, via="direct") for members in (FEW, MANY))
    assert 0 < messages_heard_once_measured(many) <= messages_heard_once_measured(few)
    assert all(each.session.folder.is_pulling for each in many.joiners)


def test_a_held_start_waits_for_the_last_and_sends_about_one_copy():
    room = ShareRoom(4, 128, rate=100e6, together=True)
    for machine in room.machines[:-1]:
        machine.start()
    room.clock.run(20)
    assert not any(each.disk.extents for each in room.joiners)
    room.run()
    assert room.size < room.sharer.uplink.bytes_carried < 1.2 * room.size
    assert not any(each.counters.pieces_pulled for each in room.joiners)
    assert not room.troubles


def test_a_member_that_was_killed_does_not_count_towards_a_held_start():
    room = ShareRoom(2, 16, together=True)
    killed, other = room.joiners
    room.sharer.start()
    killed.start()
    room.clock.run(2)
    killed.crash(noticed=True)
    other.start()
    room.clock.run(30)
    assert not other.disk.extents
    room.run()


def test_a_latecomer_causes_no_new_view_and_leaves_the_sharer_s_link_to_the_broadcast():
    room = ShareRoom(3, 128, together=True)
    room.start()
    room.clock.run(2.5)
    late = room.add_joiner()
    late.start()
    room.clock.run(100, lambda: not room.sharer.session.folder.role.broadcast)
    assert late.counters.pieces_pulled > 0 == room.sharer.counters.pieces_served
    room.wait_for([*room.joiners, late])
    assert len(room.views) == 1
    assert late.reason is Reason.LATE
    assert not room.troubles


@pytest.mark.parametrize("joiners", [4, 12])
def test_processors_that_are_all_ten_times_slower_take_about_ten_times_as_long(joiners):
    seconds = []
    for tick in (0.004, 0.04):
        room = ShareRoom(joiners, 128, rate=1e9)
        for machine in room.machines:
            machine.tick, machine.lag = tick, 0
        seconds.append(room.run())
        assert not room.troubles
    assert 3 * seconds[0] < seconds[1] <= 12 * seconds[0]


def test_members_behind_a_slow_router_bring_each_piece_across_about_once():
    room = ShareRoom(4, 256, rate=100e6)
    router = room.put_behind_a_router(room.joiners, 4e6)
    room.run()
    assert room.size <= router.bytes_carried + room.broker_bytes < 1.2 * room.size
    assert not room.troubles
