"""Mistaken judgements that would each turn a healthy crowd to pulls, one member after another."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from mergecast.protocol.interface.actions import Multicast
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.membership.announcer import Announcer
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages.models import Direct, Hello, Role
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.pulling.arrival import ArrivalWatch
from mergecast.protocol.pulling.choice import Reason, choose
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.trains import TRAIN_LENGTH, Need, TrainListener, TrainSender
from simulator import troubles
from simulator.rooms import ShareRoom

MANIFEST = "ab" * 32
A, B = (Address(name, "0" * 24) for name in "ab")


def seated(roster, address):
    hello = Hello.holding(1, seq=1)
    roster.announce(roster.admit(address, hello, False, 0), hello)
    roster.note_own_view(seating := Seating(roster.members()))
    return seating


def test_a_member_that_has_yet_to_speak_in_a_new_view_has_not_left_it():
    roster = Roster(None)
    old, peer = seated(roster, A), roster.peers[A]
    roster.note_view(peer, old.digest)
    new = seated(roster, B)
    assert roster.is_still_in(new, A)
    roster.note_view(peer, old.digest)  # That report was on its way.
    assert roster.is_still_in(new, A)

    roster.note_view(peer, old.digest, is_stalled=True)
    assert not roster.is_still_in(new, A)
    roster.note_view(peer, "f" * 32)
    assert not roster.is_still_in(new, A)


def test_a_member_that_is_shut_out_stays_so_when_it_chooses_to_wait():
    watch, keeper = ArrivalWatch(0, is_restart=False), Neighbour(None, 0, 1, None)
    closed = keeper._replace(role=Role(keeps=True, broadcast="f" * 32))
    watch.note_keepers([closed], None, patience=0, now=1)
    watch.note_keepers([closed], None, patience=3, now=1.1)
    assert watch.is_shut_out
    watch.note_keepers([keeper], None, patience=3, now=1.2)
    assert not watch.is_shut_out


def listener_that_hears(*trains):
    """Each train is the positions that arrive, and the seconds between them."""
    outbox = Outbox(Topics("s"), A, protection_for("s", A, None, encrypt=False))
    sender, listener = TrainSender(MANIFEST, outbox), TrainListener(MANIFEST, outbox.datagram_codec)
    for start, (positions, gap) in enumerate(trains):
        sender.send({B: Need.FIRST}, start)
        (train,) = (each.payloads for each in outbox.drain() if isinstance(each, Multicast))
        listener.receive([train[n] for n in positions], [start + n * gap for n in positions])
    return listener


@pytest.mark.parametrize(
    ("positions", "loss"),
    [
        (range(TRAIN_LENGTH), 0),
        (range(30), 0),
        (range(44, TRAIN_LENGTH), 0),
        ([n for n in range(TRAIN_LENGTH) if n % 4 != 1], 25),
    ],
)
def test_only_gaps_in_a_train_are_loss(positions, loss):
    assert listener_that_hears((positions, 0.001)).loss == loss


def test_the_end_of_a_train_that_came_in_one_bundle_does_not_set_the_rate():
    whole = range(TRAIN_LENGTH), 0.001
    expected = pytest.approx(listener_that_hears(whole).rate(5, 5))
    assert listener_that_hears((range(44, TRAIN_LENGTH), 0), whole).rate(5, 5) == expected


def test_a_puller_gives_up_its_link_to_the_sharer_when_the_others_begin_a_broadcast():
    room = ShareRoom(5, 256)
    deaf, *others = room.joiners
    troubles.afflict(deaf, troubles.deafness, 100)
    room.start()
    room.clock.run(30, lambda: room.sharer.session.folder.role.broadcast)
    room.clock.run(room.clock.now + 1)
    served, pulled = room.sharer.counters.pieces_served, deaf.counters.pieces_pulled
    room.clock.run(100, lambda: not room.sharer.session.folder.role.broadcast)
    assert room.sharer.counters.pieces_served == served
    assert deaf.counters.pieces_pulled > pulled + 128
    room.wait_for(room.joiners)
    assert all(each.counters.pieces_pulled < 128 for each in others)


@pytest.mark.parametrize(("slow", "named"), [(2, 2), (6, 0)])
def test_slow_starters_are_named_only_if_they_are_few(slow, named):
    room = ShareRoom(12, 64, rate=100e6)
    for machine in room.joiners[:slow]:
        troubles.afflict(machine, troubles.slow_hashing, 24)
    room.run()
    assert len({name for name, _ in room.troubles}) == named


def test_an_overloaded_member_follows_others_into_a_broadcast_but_does_not_lead():
    def member(*, pulling):
        offer = Direct(pulling=pulling, lacks=100, pull_rate=10_000, multicast_rate=500_000)
        return Neighbour(offer, 100, 0, "channel")

    def choice(others, waited=10, **options):
        return choose(member(pulling=True), others, 1, 65_536, waited=waited, freed=0, **options)

    pulling = [member(pulling=True)] * 9
    assert choice(pulling) is Reason.FIRST_CHOICE
    assert choice(pulling, is_overloaded=True) is Reason.MEASURING
    assert choice(pulling, waited=121, is_overloaded=True) is Reason.FIRST_CHOICE
    assert choice([*pulling, member(pulling=False)], is_overloaded=True) is Reason.FIRST_CHOICE


def test_a_member_that_still_counts_a_crowd_answers_its_keeper_at_once():
    outbox = SimpleNamespace(send=Mock())
    announcer = Announcer(Hello.holding(0), outbox, SimpleNamespace(is_kept_crowd=True))
    for to_all, answers in ((False, 4), (True, 4)):
        for second in range(4):
            announcer.repeat_soon(None, to_all=to_all)
            announcer.answer(second + 4 * to_all, pause=8.5)
        assert outbox.send.call_count == answers


def test_a_member_that_loses_packets_turns_to_a_broadcast_only_while_that_helps():
    def choice(*others, waited=6, drops=0, **news):
        usual = {"pulling": True, "loss": 30, "pull_rate": 50_000, "multicast_rate": 5_000_000}
        me = Neighbour(Direct(lacks=1000, **usual | news), 1000, 0, "channel")
        keeper = Neighbour(Direct(), 0, 1, "channel", role=Role(keeps=True))
        return choose(me, [keeper, *others], 1, 65_536, waited=waited, freed=0, drops=drops)

    busy = Neighbour(Direct(pulling=True, lacks=9), 9, 0, "channel")
    assert choice() is choice(busy._replace(role=Role(disk="hung"))) is Reason.LOSSY
    assert choice(drops=2, waited=20) is choice(reason="lossy", pulling=False) is Reason.LOSSY
    assert Reason.LOSSY not in (choice(busy), choice(drops=2, waited=19), choice(pulling=False))
    assert choice(reason="lossy", pulling=False, multicast_rate=100).pulls
