"""How pieces spread over links, in calm simulated swarms."""

import pytest

from mergecast.protocol.limits import MAX_SOURCES
from mergecast.protocol.pulling import dialer, mesh
from mergecast.protocol.pulling.choice import Reason
from simulator.lines import Line
from simulator.links import Firewall
from simulator.rooms import Room

WALLS = Firewall.REFUSES_CALLS, Firewall.DROPS_CALLS


def large_room():
    """The folder is several times what one member asks for at once."""
    return Room(256, 64 * 1024, 400e6)


def test_a_whole_copy_sends_each_piece_about_once_and_the_others_pass_it_on():
    room = Room(512, 64 * 1024, 100e6)
    source, *empty = room.fill(4)
    room.run()
    assert source.counters.bytes_served < 1.4 * room.size
    assert all(each.counters.bytes_served > 0.4 * room.size for each in empty)
    assert all(each.counters.bytes_pulled < 1.05 * room.size for each in empty)
    assert not room.broker_bytes


@pytest.mark.parametrize("wall", [*WALLS, None])
@pytest.mark.parametrize("holds", ["all", "half"])
def test_a_member_that_accepts_no_connections_pulls_and_serves(wall, holds):
    room = Room(16)
    extents = list(room.truth)
    walled = room.add(extents if holds == "all" else extents[:8], listens=bool(wall))
    walled.firewall = wall or Firewall.NONE
    room.add(extents[8:])
    room.run()
    assert walled.counters.pieces_served == 8
    assert walled.counters.pieces_pulled == (0 if holds == "all" else 8)
    assert not room.broker_bytes


@pytest.mark.parametrize("wall", [*WALLS, Firewall.BLOCKS_ALL])
def test_the_broker_carries_the_data_where_no_link_works(wall):
    room = Room(16)
    for machine in room.fill(2):
        machine.firewall = wall
    room.run()
    assert room.size <= room.broker_bytes < 1.5 * room.size
    assert {each.reason for each in room.machines[1:]} == {Reason.UNREACHABLE}


def test_a_holder_without_the_feature_leaves_it_to_a_view():
    room = Room(16)
    room.add(room.truth, via="broadcast")
    empty = room.add(), room.add()
    room.run()
    assert {each.reason for each in empty} == {Reason.NOT_OFFERED}


def test_a_member_without_the_feature_is_served_after_the_others_have_pulled():
    room = Room(16)
    _, puller = room.fill(1)
    room.add(via="broadcast")
    room.run()
    assert puller.counters.pieces_pulled == 16


def test_a_sender_of_wrong_pieces_is_named_and_dropped():
    room = large_room()
    _, empty = room.fill(1)
    room.add(room.truth).corrupts = True
    room.run()
    assert room.notices == [("1", "2 sent corrupt data, and is no longer relied on")]
    assert empty.counters.bytes_pulled < 1.5 * room.size
    assert not room.broker_bytes


def test_what_a_frozen_holder_owes_is_asked_of_another():
    room = large_room()
    frozen, empty = room.fill(1)
    room.add(room.truth)
    room.start()
    room.clock.run(1, lambda: frozen.counters.pieces_served)
    frozen.freeze()
    room.clock.run(2)
    assert empty.disk.extents == room.truth


def test_a_whole_copy_serves_more_members_than_one_has_links():
    room = Room(4)
    room.fill(MAX_SOURCES + 1)
    room.run()
    assert max(each.bounds.most_sources for each in room.machines) == MAX_SOURCES
    assert not room.broker_bytes


@pytest.mark.parametrize("pieces", [16, 128])
def test_a_slow_holder_does_not_hold_up_the_end(pieces):
    room = Room(pieces, 64 * 1024, 100e6)
    slow, empty = room.fill(1)
    slow.uplink = Line(room.clock, 250e3, 0.001)
    room.start()
    room.clock.run(1, lambda: slow.counters.pieces_served)
    room.add(room.truth).start()
    room.clock.run(3)
    assert empty.disk.extents == room.truth


def test_a_slow_member_gets_hardly_a_piece_twice():
    room = Room(32, 64 * 1024, 100e6)
    _, slow = room.fill(1)
    slow.downlink = Line(room.clock, 2e6, 0.001)
    for _ in range(2):
        room.add(room.truth)
    room.run()
    assert slow.counters.bytes_pulled < 1.2 * room.size


def test_links_that_bring_nothing_make_way_for_a_holder_that_comes_late(monkeypatch):
    for module in (dialer, mesh):
        monkeypatch.setattr(module, "MAX_SOURCES", 4)
    room = Room(16)
    extents = list(room.truth)
    for number in range(5):
        room.add([extents[number]])
    room.add().firewall = Firewall.BLOCKS_ALL  # While it is not reached, the others go on pulling.
    room.start()
    room.clock.run(0.5)
    room.add(room.truth).start()
    room.clock.run(3.5)
    assert all(each.disk.extents == room.truth for each in room.machines[:5])


def test_pieces_that_only_one_member_has_reach_more_members_than_one_has_links():
    room = Room(MAX_SOURCES + 4)
    for extent in room.truth:
        room.add([extent])
    room.run()
    assert not room.broker_bytes


def test_a_call_that_overtakes_its_announcement_costs_no_pause():
    room = Room(16)
    source, late = room.fill(1)
    source.start()
    room.clock.run(1)
    late.link_line, late.uplink = late.uplink, Line(room.clock, 100e3, 0.001)
    late.start()
    room.clock.run(2)
    assert late.disk.extents == room.truth


@pytest.mark.parametrize("seconds", [None, 10.5, 30], ids=["stalled", "short", "long"])
def test_pulls_go_on_after_a_link_has_stalled_or_the_network_was_gone(seconds):
    room = Room(512, 4096, 1e6)
    holder, joiner = room.fill(1)
    room.start()
    room.clock.run(1, lambda: joiner.counters and joiner.counters.pieces_pulled > 5)
    if seconds:
        joiner.is_cut_off = True
        room.clock.run(room.clock.now + seconds)
        joiner.is_cut_off = False
    else:
        for end in holder.links.open.values():
            end.is_stalled = True
    room.run(200)
    assert joiner.counters.pieces_pulled > 450


def test_what_the_disk_refused_of_pulls_is_not_broadcast_again():
    room = Room(64)
    _, joiner = room.fill(1)
    joiner.disk.unwritable = set(list(room.truth)[4:])
    room.start()
    room.clock.run(60, lambda: joiner.outcome)
    assert len(joiner.disk.extents) == 4
    assert joiner.counters.pieces_received == 64
