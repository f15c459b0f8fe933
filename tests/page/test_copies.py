"""The page keeps everybody who was seen, and for a share tells first how far each is."""

import re
from dataclasses import replace

import pytest

from mergecast.live_page.bookmark import Bookmark
from mergecast.live_page.page import page_html
from mergecast.live_page.renaming import renamed
from mergecast.protocol.observing.pace import Pace
from mergecast.protocol.observing.story import Activity, Copy, Story
from mergecast.protocol.wording import savings
from simulator import troubles
from simulator.rooms import Room, ShareRoom
from support.stories import observe


def text_of(story):
    return re.sub(r"<[^>]*>", " ", page_html(story, "", Bookmark()).partition("<main")[2])


def watched(joiners, pieces=128, **options):
    room = ShareRoom(joiners, pieces, **options)
    return room, observe(room)


def settle(room):
    room.clock.run(room.clock.now + 5)


@pytest.mark.parametrize("options", [{"via": "direct"}, {"together": True}])
def test_a_member_that_quits_stays_on_the_page_with_how_far_it_got(options):
    room, observer = watched(3, 512, **options)
    room.start()
    quitter = room.joiners[0]
    id_ = quitter.session.me.id
    room.clock.run(100, lambda: any(c.id == id_ and c.percent > 30 for c in observer.story.copies))
    quitter.crash(noticed=True)
    room.wait_for([each for each in room.joiners if each is not quitter])
    settle(room)
    (gone,) = (each for each in observer.story.copies if not each.is_whole)
    assert gone.activity is Activity.GONE
    assert 30 < gone.percent < 100
    assert "3 of 4 members are whole" in text_of(observer.story)
    assert f"{gone.id} at {gone.percent}%" in text_of(observer.story)


@pytest.mark.parametrize("via", ["auto", "broadcast"])
def test_members_that_come_one_after_another_are_all_counted(via):
    room, observer = watched(3, 32, via=via)
    room.sharer.start()
    for joiner in room.joiners:
        joiner.start()
        room.wait_for([joiner])
        settle(room)
    assert "All 4 members are whole" in text_of(observer.story)


def test_a_swarm_without_a_sharer_keeps_a_member_that_left_in_an_earlier_round():
    room = Room(300)
    *staying, quitter = room.fill(3, via="broadcast")
    observer = observe(room)
    room.start()
    room.clock.run(30, lambda: any(r.sent.frames > 20 for r in observer.story.rounds))
    quitter.crash(noticed=True)
    room.clock.run(100, lambda: all(each.outcome for each in staying))
    text = text_of(observer.story)
    assert "3 of 4 members are whole" in text
    assert text.index("Coalitions") < text.index("Seen earlier")


def test_a_share_tells_speed_time_and_the_slow_before_the_coalitions():
    room, observer = watched(3, 512, via="direct")
    troubles.afflict(room.joiners[0], troubles.slow_link, 100)
    room.start()
    room.clock.run(10)
    story = observer.story
    slow, *healthy = sorted((c for c in story.copies if c.rate), key=lambda copy: copy.rate)
    assert (slow.id, bool(slow.trouble)) == (room.joiners[0].session.me.id, True)
    assert [each.trouble for each in healthy] == [None, None]
    took = room.wait_for(room.joiners[1:]) - 10
    assert all(each.seconds_left == pytest.approx(took, rel=0.5) for each in healthy)
    text = text_of(story)
    first = "1 of 4 members is whole", "KiB/s", "until all are whole", "far slower than the others"
    assert max(map(text.index, first)) < text.index("Coalitions")


def test_a_restarted_member_has_one_row():
    runs = Copy("a~1", Activity.GONE, 8, 0, 4), Copy("a~2", Activity.WHOLE, 8, 4, 8)
    assert renamed(Story(copies=runs), lambda id_: id_[0]).copies == (replace(runs[1], id="a"),)


@pytest.mark.parametrize(("multicast", "words"), [(True, "By multicast"), (False, "Over a broker")])
def test_the_traffic_says_which_way_it_went(multicast, words):
    room = Room(64)
    room.fill(3, via="broadcast", multicast=multicast)
    observer = observe(room)
    room.run()
    assert re.findall("By multicast|Over a broker", text_of(observer.story)) == [words]
    sent = observer.story.rounds[-1].sent
    assert sent.wire == pytest.approx(sent.bytes * (1 if multicast else 3), rel=0.15)


def test_coding_gets_no_credit_for_what_a_plain_broadcast_saves():
    assert savings(100, 100, 300) == ("the same", "broadcasting saves 66%")


def test_a_pace_outlasts_large_steps_and_falls_in_a_stall():
    pace = Pace()
    pace.note(-1, -60)  # The start was held.
    for second in range(0, 30, 5):
        pace.note(100 * second, second)
    assert (pace.rate(25), pace.rate(29)) == (100, 100)
    assert 0 == pace.rate(45) < pace.rate(38) < 100


def test_members_have_not_gone_just_because_the_page_has_lost_the_broker():
    room, observer = watched(2, 512, via="direct")
    room.start()
    room.clock.run(100, lambda: sum(0 < each.percent < 100 for each in observer.story.copies) == 2)
    observer.disconnected()
    observer.advance(room.clock.now)
    assert [each.activity for each in observer.story.copies].count(Activity.UNHEARD) == 2
    assert "No news since this page lost the broker" in text_of(observer.story)
    assert "Gone" not in text_of(observer.story)


def test_a_frozen_member_shows_no_speed_and_is_named():
    room, observer = watched(2, 2048, via="direct")
    room.start()
    room.clock.run(100, lambda: sum(bool(each.rate) for each in observer.story.copies) == 2)
    troubles.afflict(frozen := room.joiners[0], troubles.freezing, 60)
    room.clock.run(room.clock.now + 8)
    (copy,) = (each for each in observer.story.copies if each.id == frozen.session.me.id)
    assert (copy.rate, copy.seconds_left, copy.trouble) == (0, None, "nothing is arriving")


def test_nobody_is_said_to_receive_while_the_start_is_held():
    room, observer = watched(2, together=True)
    room.sharer.start()
    room.joiners[0].start()
    settle(room)
    assert "The start is held" in text_of(observer.story)
    assert "receiving" not in text_of(observer.story)
