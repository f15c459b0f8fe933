"""The feature `groups`: keepers, crowds, and views that go on without a member."""

from collections.abc import Mapping

from mergecast.conformance import reference, steps
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.repair import PAPER
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.group_run import GroupRun
from mergecast.conformance.harness import EARLIEST, LATEST, Harness
from mergecast.conformance.pull_run import LOOPBACK, pull_run
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, blaming
from mergecast.protocol.messages.models import Direct, Fetch, Hello, Probe, Progress, Want, Wish

CROWD = "123456789"
_PIECES = 7
_ASIDE, _KEEPER_ASIDE = {"aside": True}, {"keeps": True, "aside": True}


async def _beside_a_keeper(
    harness: Harness, has: range, listeners: str
) -> tuple[GroupRun, ExpectedNegotiation]:
    """The keeper is "2". The subject sends what it has, and the listeners have nothing."""
    group = GroupRun(RepairRun(harness, _PIECES))
    await group.begin(has, members=2 + len(listeners))
    group.announce_keeper("2")
    for id_ in listeners:
        group.announce(id_, [])
    return group, await group.agree()


def _speak_in_the_next_view(harness: Harness, id_: str) -> None:
    """A subject that is willing to enter that view then has no reason to wait."""
    expected = harness.expected_negotiation()
    for turn in expected.turns:
        if turn.sender == id_ and (turn.move.step, turn.move.kind) == (0, "pair"):
            steps.send_move(harness, expected, turn)


@case("repair.groups.seats", "G1", roles={"2": _ASIDE, "3": _KEEPER_ASIDE, "4": {"keeps": True}})
@case("repair.groups.last-keeper", "G1", roles={"9": _KEEPER_ASIDE, "10": _KEEPER_ASIDE})
@case("repair.groups.member-without", "G1", roles={"2": {"features": ()}, "3": _ASIDE})
async def seats(harness: Harness, roles: Mapping[str, Mapping[str, object]]) -> None:
    """Whole peers have stepped aside. Only a last keeper, or an older agent, gets one a seat."""
    group = GroupRun(RepairRun(harness, _PIECES))
    await group.begin([0], members=1 + len(roles))
    for id_, role in roles.items():
        group.announce(id_, group.everything, EARLIEST, direct=None, **role)
    await group.agree("G1")


@case("repair.groups.exits", "G2")
async def exits(harness: Harness) -> None:
    """Views have gone on without two of the peers, of which one has a price of its own."""
    group = GroupRun(RepairRun(harness, _PIECES))
    await group.begin(PAPER["1"], members=3)
    group.announce("2", PAPER["2"], exits=12)
    group.announce("3", PAPER["3"], exits=1, cost=500_000)
    await group.agree("G2")


@case("repair.groups.steps-aside", "G3")
async def steps_aside(harness: Harness) -> None:
    """The agent gets all rows, while one listener never finishes and a newcomer hashes."""
    group, expected = await _beside_a_keeper(harness, range(0), "3")
    group.announce("4", [], stage="hashing")
    group.send_rows(expected)
    await group.expect_to_leave()


@case("repair.groups.changed", "G12")
async def changed(harness: Harness) -> None:
    """The keeper still holds everything, but lists a file as changed, and one that is unknown."""
    group = GroupRun(RepairRun(harness, _PIECES))
    await group.begin([0], members=2)
    group.announce_keeper("2", changed=(0, 999))
    with blaming("G12", instead_of="V2"):
        group.send_rows(await group.agree("G12"))
    await group.expect_to_leave()


@case("repair.groups.dead-keeper", "G3")
async def dead_keeper(harness: Harness) -> None:
    """The agent is whole, and the keeper only a leftover. It stays, and serves the other peer."""
    group = GroupRun(repair := RepairRun(harness, _PIECES))
    keeper = group.announce_keeper("2")
    keeper.answers = False
    await group.begin(group.everything, members=2, by_digest=True)
    group.announce("3", [])
    # It cannot find itself whole without the manifest, so by then it knows of both peers.
    await harness.catch_up("L1")
    await harness.expect("D12", "a fetch", Fetch)
    part = reference.manifest_part(repair.folder.digest, repair.folder.manifest, 0)
    repair.send([part], harness.topics.to(harness.address))
    since = harness.wire.heard.index(await group.expect_aside())
    await harness.expect("G3", "a probe for the keeper", Probe, lambda p: "2" in p.ask, since)
    await harness.catch_up("G3")
    keeper.withdraw()
    await harness.expect("G3", "a hello without aside", Hello, lambda h: not h.role.aside, since)
    expected = await group.agree()
    await repair.expect_frames("D4", repair.rows(expected, [harness.id]))


@case("repair.groups.held-view", "G4")
async def held_view(harness: Harness) -> None:
    """Enough members are ready, and one already makes its move, but a keeper awaits more."""
    group = GroupRun(RepairRun(harness, _PIECES))
    await group.begin(PAPER["1"], members=2)
    group.announce("3", [], stage="hashing", keeps=True, awaits=4)
    await harness.catch_up("L1")
    group.announce("2", PAPER["2"])
    _speak_in_the_next_view(harness, "2")
    await harness.catch_up("L1")
    if steps.moves_made(harness):
        raise BrokenRuleError("G4", "no view while the start is held", "a move")
    group.announce_keeper("3")
    await group.agree("G4")


@case("repair.groups.held-pulls", "G4")
async def held_pulls(harness: Harness) -> None:
    """A holder has all that the agent lacks, but a keeper awaits more members."""
    async with pull_run(harness, _PIECES) as run:
        group = GroupRun(run)
        await run.begin([0])
        await group.require_feature()
        group.announce("3", [], stage="hashing", keeps=True, awaits=4)
        await harness.catch_up("L1")
        group.announce("2", group.everything, direct=Direct(hosts=(LOOPBACK,), port=run.port))
        await harness.catch_up("L1")
        if any(hello.is_pulling for hello in harness.heard(Hello)):
            raise BrokenRuleError("G4", "no pulls while the start is held", "a hello with pulling")
        group.announce_keeper("3")
        await run.expect_pulling()


@case("repair.groups.speaker", "G5", "5", incarnation=LATEST)
@case("repair.groups.silent-member", "G5 G11", "4", incarnation=EARLIEST)
async def crowd(harness: Harness, incarnation: str) -> None:
    """Nine members have the four has-sets of figure 1. The agent's equals are older or younger."""
    holdings = {id_: PAPER[str(seat % 4 + 1)] for seat, id_ in enumerate(CROWD)}
    group, seed = GroupRun(repair := RepairRun(harness, _PIECES)), 5
    await group.begin(holdings.pop(harness.id), members=len(CROWD))
    for id_, has in holdings.items():
        group.announce(id_, has, incarnation)
    expected = await group.agree("G5", seed)
    await repair.expect_frames("G5", repair.rows(expected, [harness.id], seed))
    group.send_rows(expected, seed)
    await repair.expect_finished(expected, "G5")
    if harness.id not in expected.speakers:
        _check_reports(harness)
    await repair.conclude(expected)
    group.check_silence(expected)


def _check_reports(harness: Harness) -> None:
    for progress in harness.heard(Progress):
        if not progress.finished and progress not in harness.wire.reports:
            raise BrokenRuleError("G11", "a listener's progress as a report", "it on its own topic")


@case("repair.groups.takes-reports", "G10")
async def takes_reports(harness: Harness) -> None:
    """Only reports move the window. Old ones must not, and a new one spoils no older `want`."""
    group = GroupRun(repair := RepairRun(harness, 640))
    await group.begin(group.everything, members=len(CROWD))
    listeners = [group.announce(id_, []) for id_ in CROWD[1:]]
    expected = await group.agree("G5")
    rows, far_on = repair.rows(expected, [harness.id]), group.progress(expected, done=9)
    await harness.catch_up("L1", expected.view)  # By now, the broker has its subscription.
    for peer in listeners:
        peer.send({**far_on.model_dump(mode="json"), "seq": 1}, as_report=True)
    await harness.catch_up("L1", expected.view)
    if rows[-1] in harness.wire.frames:
        raise BrokenRuleError("G10", "reports with an old seq to be dropped", "the last row")
    asker, unused_seq = listeners[-1], listeners[-1].seq + 1
    asker.seq, asker.answers = unused_seq, False
    for peer in listeners:
        peer.send(far_on, as_report=True)
    await repair.expect_frames("G10", rows[-1:])
    want = Want(view=expected.view, generation=9, packets=(Wish(column=0, seat=0),))
    asker.send({**want.model_dump(mode="json"), "seq": unused_seq})
    await repair.expect_frames("G10", [repair.top_up(expected, 0, 9, 0)])


@case("repair.groups.sender-goes-on", "G6")
async def sender_goes_on(harness: Harness) -> None:
    """One listener leaves, one steps aside, and the keeper drops a third. A fourth stays."""
    group, expected = await _beside_a_keeper(harness, range(4), "3456")
    harness.peers["3"].withdraw()
    group.announce("4", group.everything, aside=True)
    await group.expect_dropped("G6", expected, "34")
    harness.peers["2"].send(group.progress(expected, dropped=(expected.ids.index("5"),)))
    await group.expect_dropped("G6", expected, "345")
    await group.expect_to_stay("G6", expected)


@case("repair.groups.listener-goes-on", "G6")
async def listener_goes_on(harness: Harness) -> None:
    """Another listener leaves before the rows come, and they still count."""
    group, expected = await _beside_a_keeper(harness, range(0), "3")
    harness.peers["3"].withdraw()
    await group.expect_to_stay("G6", expected)
    group.send_rows(expected)
    await group.expect_aside("G6")


@case("repair.groups.unheard", "G7")
async def unheard(harness: Harness) -> None:
    """Two listeners do not hear the agent. One can pull from the keeper, and one is stranded."""
    async with pull_run(harness, _PIECES) as run:
        group = GroupRun(run)
        await run.begin(range(4))
        await group.require_feature()
        keeper = group.announce_keeper("2", direct=Direct(hosts=(LOOPBACK,), port=run.port))
        # The link offers nothing, so the agent turns to a view, in which it is a sender.
        (await run.answer_call("C4", keeper, serves=True)).send(reference.holds([]))
        await run.expect_ready(range(4))
        listeners = [
            group.announce("3", [], direct=Direct(), stranded=True),
            group.announce("4", [], direct=Direct()),
        ]
        expected = await group.agree()
        for peer in listeners:
            peer.send_repeatable(group.progress(expected, unheard=(0,)))
        await group.expect_dropped("G7", expected, "4")


@case("repair.groups.dropped", "G8 G2")
async def dropped(harness: Harness) -> None:
    """The keeper drops the agent, which cannot pull from it and so comes back in a new view."""
    group, expected = await _beside_a_keeper(harness, range(0), "")
    harness.peers["2"].send_repeatable(group.progress(expected, dropped=(0,)))
    await harness.expect("G8", "a hello with exits", Hello, lambda hello: hello.role.exits > 0)
    group.send_rows(await group.agree("G2"))
    await group.expect_to_leave()


@case("repair.groups.closed-view", "G9")
async def closed_view(harness: Harness) -> None:
    """The keeper closes the view, and a newcomer makes a move in the next. Then it is opened."""
    group, expected = await _beside_a_keeper(harness, range(0), "")
    group.announce_keeper("2", broadcast=expected.view)
    await harness.catch_up("L1", expected.view)
    group.announce("3", [])
    _speak_in_the_next_view(harness, "3")
    await group.expect_to_stay("G9", expected)
    group.announce_keeper("2")
    await group.agree("V4")
