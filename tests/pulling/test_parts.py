"""The rule, the picker, records and the handshake, each by itself."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_PACKETS, MAX_REQUESTED, MAX_SHORT_RECORD_BYTES
from mergecast.protocol.messages import records
from mergecast.protocol.messages.handshake import GREETING_BYTES, Credentials, Handshake
from mergecast.protocol.messages.models import Direct, Role
from mergecast.protocol.messages.records import RecordKind
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import Reason, choose
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.picker import Picker

GROUP, MB, PIECES = "239.255.77.1:7701", 1_000_000, 1000
ALL = (1 << PIECES) - 1
WHOLE = Neighbour(Direct(), 0, ALL, GROUP)
ADDRESS, CREDENTIALS = Address("a", "0" * 24), Credentials("s", "ab" * 32, b"key")


# The rule


def puller(pull=10, multicast=10, channel=GROUP, **fields):
    """It lacks a gigabyte, and its rates are in megabytes a second."""
    rates = {"pull_rate": pull and pull * MB, "multicast_rate": multicast and multicast * MB}
    offer = Direct(**{"pulling": True, "lacks": PIECES, **rates, **fields})
    return Neighbour(offer, PIECES, 0, channel)


def chosen(me, *others, waited=60, freed=0):
    return choose(me, others, ALL, MB, waited=waited, freed=freed * MB)


@pytest.mark.parametrize(
    ("me", "others", "reason"),
    [
        (puller(1, via="direct"), [WHOLE, puller(1)], Reason.ASKED),
        (puller(1), [WHOLE._replace(offer=Direct(via="direct")), puller(1)], Reason.ASKED),
        (puller(), [WHOLE._replace(offer=None), puller()], Reason.NOT_OFFERED),
        (puller(channel=None), [WHOLE, puller()], Reason.NO_MULTICAST),
        (puller(multicast=0), [WHOLE, puller()], Reason.NO_MULTICAST),
        (puller(1), [WHOLE], Reason.ALONE),
        (puller(1), [WHOLE, puller(multicast=0), puller(channel="other")], Reason.ALONE),
        (puller(multicast=None), [WHOLE, puller()], Reason.MEASURING),
        (puller(30), [WHOLE, puller(30)], Reason.SOONER),
        (puller(3), [WHOLE, puller(3)], Reason.FIRST_CHOICE),
        (puller(10), [WHOLE, puller(10)], Reason.FIRST_CHOICE),
    ],
)
def test_the_rule(me, others, reason):
    assert chosen(me, *others) is reason


def test_a_member_that_still_hashes_puts_the_choice_off_for_a_while():
    others = WHOLE, puller(3), Neighbour(Direct(), None, 0, GROUP)
    assert chosen(puller(3), *others, waited=4) is Reason.MEASURING
    assert chosen(puller(3), *others) is Reason.FIRST_CHOICE


def test_a_long_broadcast_is_chosen_only_after_a_longer_trial_of_pulls():
    assert chosen(puller(3, 30), WHOLE, puller(3, 30), waited=3) is Reason.FIRST_CHOICE
    assert chosen(puller(3, 10), WHOLE, puller(3, 10), waited=3) is Reason.MEASURING


def test_the_rate_of_those_that_have_just_finished_counts():
    assert chosen(puller(3), WHOLE, puller(3), freed=30) is Reason.SOONER


def test_a_straggler_pulls_and_the_others_broadcast():
    straggler, usual = puller(3, 1), puller(3)
    assert chosen(straggler, WHOLE, usual, usual) is Reason.SOONER
    assert chosen(usual, WHOLE, usual, straggler) is Reason.FIRST_CHOICE


def test_near_the_line_the_first_to_choose_the_broadcast_draws_the_others():
    assert chosen(puller(15), WHOLE, puller(15)) is Reason.SOONER
    assert chosen(puller(15), WHOLE, puller(15, pulling=False)) is Reason.FIRST_CHOICE


@given(st.lists(st.builds(puller, st.integers(1, 60), st.integers(10, 29)), min_size=2, max_size=8))
def test_members_who_hear_about_equally_well_choose_alike(group):
    views = ((me, WHOLE, *group[:at], *group[at + 1 :]) for at, me in enumerate(group))
    assert len({chosen(*view) for view in views}) == 1


_RATES = st.sampled_from([None, 0, 1, 2**53 - 1])
_OFFERS = st.builds(Direct, pulling=st.booleans(), pull_rate=_RATES, multicast_rate=_RATES)
_ROLES = st.builds(Role, keeps=st.booleans(), exits=st.sampled_from([0, 1]))
_MEMBERS = st.builds(
    Neighbour,
    _OFFERS,
    st.sampled_from([None, 0, 1, MAX_PACKETS]),
    st.just(0),
    st.just(GROUP),
    _ROLES,
)


@given(_MEMBERS, st.lists(_MEMBERS | st.just(WHOLE._replace(offer=None)), max_size=4))
def test_no_announcement_breaks_the_rule(me, others):
    assert chosen(me, *others) in Reason


# The picker


@given(st.lists(st.integers(0, 2**70), min_size=1, max_size=5), st.integers(0, 80), st.booleans())
def test_the_picker_takes_the_rarest_of_what_is_offered(has_sets, count, is_whole):
    picker, offered = Picker("seed"), has_sets[0]
    picker.take_stripe(1, 3, 71)
    picker.count_holders(has_sets)
    picked = picker.pick(offered, count, from_whole_copy=is_whole)
    assert len(set(picked)) == len(picked) == min(count, offered.bit_count())
    assert not bitmaps.from_numbers(picked) & ~offered

    def holders(packet):
        return min(3, sum(has >> packet & 1 for has in has_sets))

    rarest = sorted(map(holders, bitmaps.to_numbers(offered)))[:count]
    assert sorted(map(holders, picked)) == rarest


def test_members_start_at_different_pieces_of_one_rare_block():
    block = (2**100 - 1) << 10_000
    starts = {Picker(str(n)).pick(block, 1, from_whole_copy=False)[0] for n in range(10)}
    assert len(starts) >= 8


@pytest.mark.parametrize("members", [1, 3, 7, 150])
def test_the_stripes_cover_each_piece_once(members):
    picked = []
    for rank in range(members):
        picker = Picker(str(rank))
        picker.take_stripe(rank, members, 100)
        share = 100 * (rank + 1) // members - 100 * rank // members
        picked += picker.pick(2**100 - 1, share, from_whole_copy=True)
    assert picked == list(range(100))


# Records


@given(st.sets(st.integers(0, 99) | st.integers(0, MAX_PACKETS - 1), max_size=40))
def test_holdings_come_back_as_they_were(packets):
    has = bitmaps.from_numbers(packets)
    assert records.read_holdings(records.holdings(has)) == has
    assert len(records.holdings(has)) <= 1 + 4 * len(packets) + 1


def test_the_other_records_come_back_as_they_were():
    assert records.read_intro(records.intro(ADDRESS, serves=True)) == (ADDRESS, True)
    assert records.read_piece(records.piece(7, b"data")) == (7, b"data")
    request = records.listing(RecordKind.REQUEST, range(MAX_REQUESTED))
    assert records.read_listing(request) == tuple(range(MAX_REQUESTED))
    assert len(request) <= MAX_SHORT_RECORD_BYTES


@pytest.mark.parametrize(
    ("read", "record"),
    [
        (records.read_intro, b""),
        (records.read_intro, b"\1\2a/" + b"0" * 24),
        (records.read_intro, b"\1\0a/" + b"\xff" * 24),
        (records.read_listing, b"\4\0\0\0"),
        (records.read_listing, records.listing(RecordKind.REQUEST, [MAX_PACKETS])),
        (records.read_holdings, records.listing(RecordKind.GAINED, [2**32 - 1])),
        (records.read_holdings, b"\2" + bytes(MAX_PACKETS // 8 + 1)),
        (records.read_piece, b"\5\0\0\0"),
    ],
    ids=range(8),
)
def test_a_malformed_record_is_refused(read, record):
    with pytest.raises(MessageError):
        read(record)


# The handshake


def shake(credentials=CREDENTIALS, dialed=ADDRESS, entropy=b"b" * 32):
    """The opener's two ciphers, and those of an acceptor that may differ from it."""
    opener = Handshake(CREDENTIALS, ADDRESS, b"a" * 32, is_opener=True)
    acceptor = Handshake(credentials, dialed, entropy, is_opener=False)
    assert len(opener.greeting) == GREETING_BYTES
    return opener.finish(acceptor.greeting), acceptor.finish(opener.greeting)


def test_each_end_reads_the_other_and_no_two_records_look_alike():
    opener, acceptor = shake()
    seen = set()
    for (sending, _), (_, receiving) in [(opener, acceptor), (acceptor, opener)] * 2:
        length, sealed = sending.close(b"secret")
        assert (int.from_bytes(length), receiving.open(sealed)) == (len(sealed), b"secret")
        assert b"secret" not in sealed
        seen.add(sealed)
    assert len(seen) == 4


@pytest.mark.parametrize(
    "difference",
    [
        {"credentials": CREDENTIALS._replace(key=b"another")},
        {"credentials": CREDENTIALS._replace(key=None)},
        {"credentials": CREDENTIALS._replace(swarm="t")},
        {"credentials": CREDENTIALS._replace(manifest="cd" * 32)},
        {"dialed": ADDRESS._replace(id="b")},
        {"dialed": ADDRESS._replace(incarnation="1" * 24)},
    ],
)
def test_ends_that_differ_in_anything_cannot_read_each_other(difference):
    (sending, _), (_, receiving) = shake(**difference)
    with pytest.raises(MessageError):
        receiving.open(sending.close(b"secret")[1])


@pytest.mark.parametrize("trick", ["reflected", "out of order", "of another link", "altered"])
def test_a_record_counts_only_as_and_where_it_was_sent(trick):
    (sending, own), (_, receiving) = shake()
    first, second = (sending.close(b"secret")[1] for _ in range(2))
    cipher, sealed = {
        "reflected": (own, first),
        "out of order": (receiving, second),
        "of another link": (shake(entropy=b"c" * 32)[1][1], first),
        "altered": (receiving, bytes([first[0] ^ 1]) + first[1:]),
    }[trick]
    with pytest.raises(MessageError):
        cipher.open(sealed)
