"""What an observer makes of swarms in the simulator."""

import pytest

from mergecast.live_page.bookmark import Bookmark
from mergecast.live_page.page import page_html
from mergecast.protocol import Instance, bitmaps, solve
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Left, Merged
from mergecast.protocol.messages.models import SPARSE, Hello, Pieces, Probe, Progress
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.observing.chronicle import MOST_ENTRIES, MOST_ROUNDS, Chronicle
from mergecast.protocol.observing.standings import Standings
from mergecast.protocol.observing.story import Stage
from mergecast.protocol.session.observer import Observer
from simulator.world import World
from support.mailroom import Mailroom
from support.stories import add_member, calm_world, observe, run, scattered

IDS = list("abcdef")


def merges_of_the_first(world):
    merges = []

    def witness(machine, action):
        if machine is world.machines[0] and isinstance(action, Merged) and not action.generation:
            merges.append(action.merge)

    world.witness = witness
    return merges


@pytest.mark.parametrize(("pieces", "lacks"), [(60, set()), (60, {SPARSE}), (400, {SPARSE})])
def test_it_sees_the_merges_and_the_traffic_of_a_repair(pieces, lacks):
    world = scattered(IDS, pieces)
    for machine in world.machines:
        machine.lacks = lacks
    observer, merges = observe(world), merges_of_the_first(world)
    run(world)
    (round_,) = observer.story.rounds
    assert list(round_.merges) == merges != []
    assert (round_.plans > 1) == (pieces == 400)
    assert round_.sent.frames == sum(each.pieces_sent for each in world.counters)
    assert round_.sent.bytes == sum(each.bytes_sent for each in world.counters)
    held = {member.id: bitmaps.to_numbers(member.hello.bitmap) for member in round_.members}
    assert round_.figures.minimum == solve(held).sum_rate
    assert all(member.is_whole for member in round_.members)
    stages = [story.rounds[0].stage for story in observer.stories if story.rounds]
    assert list(dict.fromkeys(stages)) == list(Stage)[1:]
    assert not any(isinstance(action, Publish) for action in observer.actions)


def test_files_that_are_taken_singly_from_a_pack_are_followed():
    world = calm_world([10] * 6)
    files = list(world.truth)
    for id_, held in {"a": files, "b": files[1:], "c": files[:-2]}.items():
        add_member(world, id_, held, expect=3)
    observer, merges = observe(world), merges_of_the_first(world)
    run(world)
    (round_,) = observer.story.rounds
    assert list(round_.merges) == merges != []
    assert round_.figures.minimum == round_.sent.frames == 2


def test_a_sharer_reports_all_that_it_sent_before_it_goes():
    world = calm_world([6400])
    add_member(world, "whole", world.truth, expect=2)
    add_member(world, "empty", (), expect=2)
    observer = observe(world)
    run(world)
    assert observer.story.rounds[0].sent.bytes == 6400


@pytest.mark.parametrize("announces_pieces", [True, False])
@pytest.mark.parametrize("last_holds", [slice(2), slice(1)])
def test_small_files_are_followed_and_a_wrong_guess_blames_nobody(announces_pieces, last_holds):
    """There are two packs of two files. Nobody has the second, so its files travel singly."""
    world = calm_world([30, 30, 30, 30])
    files = list(world.truth)
    for id_, held in {"a": files[:3], "b": [*files[:2], files[3]], "c": files[last_holds]}.items():
        add_member(world, id_, held, expect=3)
    observer, merges = observe(world), merges_of_the_first(world)
    if not announces_pieces:
        receive = observer.receive
        observer.receive = lambda topic, payload, *rest: receive(
            topic, payload.replace(b'"pieces"', b'"unknown"'), *rest
        )
    run(world)
    (round_,) = observer.story.rounds
    is_followed = announces_pieces or last_holds == slice(2)
    assert (list(round_.merges), round_.stage) == (merges * is_followed, Stage.FINISHED)
    # Without the count of pieces, the observer cannot know that those who leave are whole.
    reasons = {action.reason for action in observer.actions if isinstance(action, Left)}
    assert reasons == (set() if announces_pieces else {"left"})
    page = page_html(observer.story, "", Bookmark())
    assert ("Merges are missing" not in page) == is_followed
    assert ("does not say what it sends" not in page) == announces_pieces


def test_a_member_that_goes_cuts_a_round_short_and_both_rounds_are_kept():
    world = scattered(IDS[:4], 200, expect=None)
    observer = observe(world)
    for machine in world.machines:
        machine.start()
    world.clock.run(30, lambda: any(r.stage is Stage.SENDING for r in observer.story.rounds))
    world.machines.pop().crash(noticed=True)
    run(world)
    first, second = observer.story.rounds
    assert (first.is_replaced, second.stage) == (True, Stage.FINISHED)
    assert [m.id for m in first.members if m.departure] == ["d"]
    assert "was cut short" in page_html(observer.story, "", Bookmark(round=1))
    assert "broadcast in 2 rounds" in page_html(observer.story, "", Bookmark())


def test_a_member_that_multicast_does_not_reach_is_served_over_mqtt():
    world = scattered(IDS[:3], channel=Channel.parse("239.255.77.1:7701", None))
    world.machines[0].is_deaf = True
    observer = observe(world)
    run(world)
    assert [m.id for m in observer.story.rounds[0].members if m.is_served_over_mqtt] == ["a"]


def seating_of(ids):
    pieces = Pieces(count=9, size=64)
    hellos = (Hello.holding(1 << seat, pieces=pieces) for seat in range(len(ids)))
    return Seating({Address(id_, "0" * 24): each for id_, each in zip(ids, hellos, strict=True)})


def test_slow_is_staying_behind_and_awaited_is_not_answering():
    standings = Standings(seating_of("abc"))
    progress = Progress(view="0" * 32, generations=9, done=0, sent=0, work=0, finished=False)
    for seat, done in enumerate([1, 5, 4]):
        standings.on_progress(seat, progress.model_copy(update={"done": done}))
    standings.on_probe(Probe(view=None, ask=("b", "c")))
    standings.heard(2)
    assert not any(member.is_slow for member in standings.members((), 10))
    flags = [(member.is_slow, member.is_awaited) for member in standings.members((), 13)]
    assert flags == [(True, False), (False, True), (False, False)]


def test_the_history_is_bounded():
    chronicle, seating = Chronicle(), seating_of("ab")
    for _ in range(MOST_ENTRIES + 9):
        chronicle.begin_round(seating, Instance(seating.ids, tuple(seating.has_sets)))
    story = chronicle.story({})
    assert (len(story.rounds), len(story.log)) == (MOST_ROUNDS, MOST_ENTRIES)
    assert story.rounds[-1].number == MOST_ENTRIES + 9


@pytest.mark.parametrize("is_late", [False, True])
def test_it_follows_a_swarm_that_only_plans(is_late):
    holdings = {"a": [1, 2, 3], "b": [3, 4], "c": [1, 4, 5], "d": [2, 5]}
    room, observer = Mailroom.of(holdings), Observer("test", None)
    (plan,) = room.run()["a"].plans
    for each in room.published:
        if not (is_late and b'"moves"' in each.payload):
            observer.receive(each.topic, each.payload, False, 0)
            observer.advance(0)
    (round_,) = observer.story.rounds
    assert (round_.merges, round_.figures.minimum) == (
        () if is_late else plan.merges,
        plan.sum_rate,
    )
    assert ("Merges are missing" in page_html(observer.story, "", Bookmark())) == is_late


@pytest.mark.parametrize("seed", range(25))
def test_every_moment_of_a_troubled_swarm_can_be_drawn(seed):
    world = World(seed, verbose=False)
    observer = observe(world)
    world.run()
    for story in observer.stories[:: 1 + len(observer.stories) // 12]:
        for place in (Bookmark(), Bookmark(1, 1)):
            assert page_html(story, "", place).count("<h1") == 1
    assert observer.story.log
