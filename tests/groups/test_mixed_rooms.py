"""Shares with a member that lacks the feature `groups`, or that no link reaches."""

from dataclasses import replace

from mergecast.protocol.messages.models import DIRECT, GROUPS
from simulator.lines import Line
from simulator.links import Firewall
from simulator.rooms import ShareRoom
from simulator.sharing import as_joiner


def test_a_stayer_takes_its_seat_again_beside_an_older_agent():
    room = ShareRoom(1, 16)
    (stayer,) = room.joiners
    stayer.settings = replace(stayer.settings, stay=True, keeps=True)
    room.run()
    assert stayer.session.folder.role.aside
    older = room._add(as_joiner, room.truth)
    older.lacks = {DIRECT, GROUPS}
    older.settings = replace(older.settings, via="broadcast", stay=True)
    older.start()
    room.clock.run(room.clock.now + 10)
    assert room.sharer.session.is_idle
    assert len(room.sharer.session.view.seating) == 3
    assert room.published[b"accept"] < 20


def test_a_latecomer_does_not_draw_an_unreachable_member_out_of_its_view():
    room = ShareRoom(2, 128)
    walled = room.joiners[0]
    walled.firewall, walled.is_deaf = Firewall.BLOCKS_ALL, True
    walled.downlink = Line(room.clock, 1e6, 0.001)
    room.start()
    room.clock.run(60, lambda: walled.disk.extents)
    exits = walled.session.folder.role.exits
    late = room.add_joiner()
    late.start()
    room.clock.run(room.clock.now + 4)
    assert walled.session.folder.role.exits == exits
    room.wait_for([*room.joiners, late])
