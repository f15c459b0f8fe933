"""Which way simulated swarms take, by what they measure."""

import pytest

from mergecast.protocol.pulling.choice import Reason
from simulator.lines import Line
from simulator.rooms import Room


def make_room():
    """A copy takes about seven seconds, which is worth measuring for."""
    return Room(256, 64 * 1024, 20e6)


def choices(room):
    """Of those that lack pieces, once all have chosen."""
    lacking = [each for each in room.machines if each.disk.extents != room.truth]
    room.start()
    undecided = None, Reason.MEASURING
    room.clock.run(6, lambda: all(each.reason not in undecided for each in lacking))
    room.clock.run(room.clock.now + 0.3)
    return {each.reason for each in lacking}


def test_members_without_a_group_pull():
    room = make_room()
    room.fill(3)
    assert choices(room) == {Reason.NO_MULTICAST}


def test_members_pull_where_multicast_does_not_arrive():
    room = make_room()
    for machine in room.fill(3, multicast=True):
        machine.is_deaf = True
    assert choices(room) <= {Reason.NO_MULTICAST, Reason.ALONE}


def test_members_pull_where_multicast_is_slow():
    room = make_room()
    room.fill(3, multicast=True)
    room.broker.group_line = Line(room.clock, 2e6)
    assert choices(room) == {Reason.SOONER}


@pytest.mark.parametrize("members", [3, 5])
def test_all_choose_the_broadcast_on_a_shared_medium(members):
    room = make_room()
    room.fill(members, multicast=True)
    room.share_one_medium()
    assert choices(room) == {Reason.FIRST_CHOICE}


def test_a_single_member_pulls_as_a_broadcast_would_save_nothing():
    room = make_room()
    room.fill(1, multicast=True)
    assert choices(room) == {Reason.ALONE}


def test_a_whole_copy_that_asks_for_pulls_gets_them():
    room = make_room()
    room.add(room.truth, via="direct", multicast=True)
    for _ in range(2):
        room.add(multicast=True)
    room.share_one_medium()
    assert choices(room) == {Reason.ASKED}


def room_that_has_chosen_the_broadcast():
    room = make_room()
    room.fill(3, multicast=True)
    room.share_one_medium()
    assert choices(room) == {Reason.FIRST_CHOICE}
    return room


def all_pull_again_within(room, seconds):
    def all_pull():
        return all(each.session.folder.is_pulling for each in room.machines[1:])

    room.clock.run(room.clock.now + seconds, all_pull)
    return all_pull()


def test_a_broadcast_that_is_not_heard_is_left_for_pulls():
    room = room_that_has_chosen_the_broadcast()
    for machine in room.machines:
        machine.is_deaf = True
    assert all_pull_again_within(room, 10)
    assert room.broker_bytes < room.size / 2


def test_a_broadcast_that_turns_out_slow_is_left_for_pulls():
    room = room_that_has_chosen_the_broadcast()
    room.broker.group_line = Line(room.clock, 1e6)
    assert all_pull_again_within(room, 60)


def scattered_room():
    room = make_room()
    for share in range(4):
        room.add([e for n, e in enumerate(room.truth) if n % 4 == share], multicast=True)
    return room


def test_members_with_scattered_damage_pull_on_a_switch():
    assert choices(scattered_room()) == {Reason.SOONER}


def test_members_with_equal_gaps_do_not_each_take_the_multicast_for_granted():
    room = scattered_room()
    for machine in room.machines:
        machine.is_deaf = True
    assert choices(room) <= {Reason.NO_MULTICAST, Reason.ALONE}


def test_multicast_that_arrives_only_after_a_while_is_chosen_all_the_same():
    room = Room(512, 64 * 1024, 20e6)
    _, *joiners = room.fill(3, multicast=True)
    room.share_one_medium()
    for machine in joiners:
        machine.is_deaf = True
    room.start()
    room.clock.run(2)
    assert {each.reason for each in joiners} == {Reason.NO_MULTICAST}
    for machine in joiners:
        machine.is_deaf = False
    room.clock.run(8, lambda: all(each.reason is Reason.FIRST_CHOICE for each in joiners))
    assert {each.reason for each in joiners} == {Reason.FIRST_CHOICE}


def test_the_last_of_a_group_to_finish_does_not_say_that_it_was_alone():
    room = Room(32, 16384, 20e6)
    *_, slowest = room.fill(3, multicast=True)
    slowest.downlink = Line(room.clock, 8e6, 0.001)
    room.run()
    assert slowest.reason is Reason.MEASURING


def wifi(gaps):
    """One medium on which multicast is slow. The members lack these shares of the data."""
    room = Room(512, 64 * 1024, 20e6)
    room.add(room.truth, multicast=True)
    for gap in gaps:
        room.add(list(room.truth)[round(gap * len(room.truth)) :], multicast=True)
    room.share_one_medium()
    room.broker.group_line = Line(room.clock, room.rate / 4)
    return room


@pytest.mark.parametrize("gaps", [[0.15] * 4 + [0.9] * 2, [0.05] * 7 + [0.9] * 2])
def test_the_room_that_members_leave_on_the_medium_counts_for_the_others(gaps):
    room = wifi(gaps)
    room.run()
    assert Reason.FIRST_CHOICE not in room.reasons_given
    assert room.clock.now < 1.2 * sum(gaps) * room.copy_seconds


def test_a_latecomer_does_not_go_by_the_rates_of_a_crowd_that_has_left():
    room = wifi([0.15] * 4 + [0.9] * 3)
    *early, late = room.machines
    for machine in early:
        machine.start()
    room.clock.run(20)
    assert all(each.session.folder.is_pulling for each in early[-2:])
    late.start()
    room.clock.run(28)
    assert late.reason is Reason.SOONER
    assert Reason.FIRST_CHOICE not in room.reasons_given
