"""What an observer and its page make of crowds, and of members beside a keeper."""

from dataclasses import replace

import pytest

from mergecast.live_page.bookmark import Bookmark
from mergecast.live_page.headline import headline
from mergecast.live_page.page import page_html
from mergecast.protocol import bitmaps, solve
from mergecast.protocol.interface.actions import Concluded, Subscribe
from mergecast.protocol.interface.events import Left, Merged, Notice, Whole
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import DIRECT, GROUPS, Commit, Direct, Hello, Pieces, Role
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.observing.reasons import WORDS
from mergecast.protocol.observing.story import Stage
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.session.observer import Observer
from simulator.rooms import Room
from support.stories import PIECE, add_member, calm_world, observe, run

TOPICS = Topics("s")
TERMS = {"manifest": "0" * 64, "pieces": Pieces(count=8, size=64), "features": (DIRECT, GROUPS)}


def seen(observer, kind):
    return [action for action in observer.actions if isinstance(action, kind)]


def top_of(story):
    return headline(story, Bookmark().round_in(story))


def share(joiners, pieces=300, together=0, **options):
    room = Room(pieces)
    room.check_conclusion = lambda _: None  # It needs a view, so `finish` checks the disks.
    sharer, *_ = room.fill(joiners, **options)
    terms = {"expect": 1, "stay": True, "keeps": True, "is_source": True, "together": together}
    sharer.settings = replace(sharer.settings, **terms)
    return room, observe(room)


def finish(room, joiners):
    for machine in (room.machines[0], *joiners):
        machine.start()
    room.clock.run(room.clock.now + 100, lambda: all(each.outcome for each in joiners))
    assert all(each.disk.extents == room.truth for each in joiners)
    room.clock.run(room.clock.now + 10)


def until_sending(room, observer):
    room.start()
    room.clock.run(30, lambda: any(r.sent.frames > 20 for r in observer.story.rounds))
    assert observer.story.rounds[-1].stage is Stage.SENDING


@pytest.mark.parametrize("kinds", [3, 10])
def test_a_crowd_is_followed_among_its_speakers(kinds):
    world, merges = calm_world([120 * PIECE]), []
    for seat in range(12):
        kind = (seat // 2 if seat < 4 else seat - 2) % kinds  # Seats 1 and 3 are silent.
        held = [each for n, each in enumerate(world.truth) if (n + kind) % (kind + 3)]
        add_member(world, f"m{seat}", held + list(world.truth)[kind::kinds], expect=12)

    def witness(machine, action):
        if machine is world.machines[0] and isinstance(action, Merged):
            merges.append(action.merge)

    world.witness, observer = witness, observe(world)
    run(world)
    world.clock.run(world.clock.now + 1)
    (round_,) = observer.story.rounds
    assert (len(round_.speakers), list(round_.merges)) == (kinds, merges)
    held = {member.id: bitmaps.to_numbers(member.hello.bitmap) for member in round_.members}
    assert round_.figures.minimum == solve(held).sum_rate > 0
    assert seen(observer, Subscribe) == [Subscribe(TOPICS.all_reports)]
    assert [len(each.instance.clients) for each in seen(observer, Concluded)] == [12]
    page = page_html(observer.story, "", Bookmark())
    assert "All 12 members are whole" in page
    assert f"also stand for {12 - kinds} other members" in page
    assert "Merges are missing" not in page
    assert page.count('scope="row"') == 12


def test_each_batch_of_joiners_is_concluded_once_and_none_is_a_loss():
    room, observer = share(3, pieces=50, via="direct")
    finish(room, room.machines[1:3])
    assert top_of(observer.story)[0] == "All 3 members are whole"
    finish(room, room.machines[3:])
    assert top_of(observer.story)[0] == "All 4 members are whole"
    batches = [each.instance.clients for each in seen(observer, Concluded)]
    assert batches == [("0", "1", "2"), ("0", "3")]
    assert sorted(each.id for each in seen(observer, Whole)) == ["1", "2", "3"]
    assert not seen(observer, Left) + seen(observer, Subscribe)
    assert all(each.is_whole and each.held == each.pieces for each in observer.story.pullers)


def test_a_joiner_that_dies_has_not_finished():
    room, observer = share(1, via="direct")
    room.start()
    room.clock.run(30, lambda: observer.story.pullers)
    room.machines[1].crash(noticed=True)
    room.clock.run(room.clock.now + 30)
    assert (seen(observer, Left), seen(observer, Concluded)) == ([Left("1", "left")], [])


def test_a_held_crowd_is_shown_waiting_and_then_receiving():
    room, observer = share(9, together=10, multicast=True)
    for machine in room.machines[:4]:
        machine.start()
    room.clock.run(5)
    assert top_of(observer.story)[0] == "The start is held: 4 of 10 members ready"
    assert "holding the start" in page_html(observer.story, "", Bookmark())
    assert Notice("0 holds the start until there are 10 members") in observer.actions
    finish(room, room.machines[1:])
    round_ = Bookmark().round_in(observer.story)
    assert (len(round_.members), len(round_.speakers), round_.stage) == (10, 2, Stage.FINISHED)
    assert not round_.has_dropped_some
    listeners = (m for s in observer.stories for r in s.rounds for m in r.members[1:])
    assert any(0 < each.received < 1 for each in listeners)  # Only reports tell of that.
    assert top_of(observer.story)[0] == "All 10 members are whole"
    assert (len(seen(observer, Concluded)), seen(observer, Left)) == (1, [])


def test_a_dropped_member_is_shown_and_awaited_until_it_has_pulled_the_rest():
    room, observer = share(3, pieces=1000, together=4, multicast=True)
    room.machines[3].is_deaf = True
    finish(room, room.machines[1:])
    round_ = Bookmark().round_in(observer.story)
    assert [(m.id, m.is_whole) for m in round_.members if m.is_dropped] == [("3", True)]
    assert observer.actions.count(Notice("the broadcast goes on without 3")) == 1
    assert any("It goes on without 3." in top_of(story)[1] for story in observer.stories)
    assert [each.instance.clients for each in seen(observer, Concluded)] == [tuple("0123")]
    page = page_html(observer.story, "", Bookmark())
    for words in ("All 4 members are whole", "dropped", "no saving is given"):
        assert words in page


def test_a_broadcast_that_loses_a_listener_goes_on_and_does_not_call_it_whole():
    room, observer = share(3, pieces=1000, together=4, multicast=True)
    until_sending(room, observer)
    room.machines[3].crash(noticed=True)
    finish(room, room.machines[1:3])
    assert not any("plan again" in top_of(story)[1] for story in observer.stories)
    sentence, explanation = top_of(observer.story)
    assert sentence == "3 of 4 members are whole"
    assert explanation.startswith("Gone before the end: 3 at ")
    assert [each.instance.clients for each in seen(observer, Concluded)] == [tuple("012")]


def say(observer, id_, message, seq, now=0, topic=TOPICS.of):
    observer.receive(topic(Address(id_, "0" * 24)), codec.encode(message, seq), False, now)
    return observer.advance(now)


def pulling(lacks):
    return Hello.holding(0, stage="hashing", direct=Direct(pulling=True, lacks=lacks), **TERMS)


def test_a_keepers_commit_tells_of_an_end_that_an_outage_hid():
    observer, keeper = Observer("s", None), Hello.holding(255, group=Role(keeps=True), **TERMS)
    say(observer, "keeper", keeper, 1)
    say(observer, "guest", pulling(4), 1)
    observer.disconnected()
    commit = Commit(view="1" * 32, plan="1" * 32)
    answers = [say(observer, "keeper", m, n) for n, m in enumerate((keeper, commit, commit), 2)]
    assert [any(isinstance(a, Concluded) for a in each) for each in answers] == [False, True, False]


def test_a_crowds_story_is_told_now_and_then_and_misses_nothing():
    observer = Observer("s", None)
    for number in range(100):
        say(observer, f"m{number}", pulling(8), 1)
    stories = []
    for number in range(100):
        say(observer, f"m{number}", pulling(2), 2, 1 + number / 1000, TOPICS.reports_of)
        stories.append(observer.story)
    assert len(set(map(id, stories))) == 1
    observer.advance(observer.deadline)
    assert [each.held for each in observer.story.pullers] == [6] * 100
    assert observer.deadline == pytest.approx(2.2), "only the speeds are still to be renewed"


def test_every_reason_that_can_be_announced_has_words():
    never_announced = {Reason.BROADCAST_ASKED, Reason.RATE_LIMIT}
    assert set(WORDS) == {each.value for each in set(Reason) - never_announced}
