"""Moving data."""

import random
from collections.abc import Collection, Mapping

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import FIGURE_1, case
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import Harness
from mergecast.conformance.reference import (
    FrameKind,
)
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.errors import InputError
from mergecast.protocol.messages.models import Commit, Fetch, Progress, Want, Wish

PAPER = {id_: [packet - 1 for packet in packets] for id_, packets in FIGURE_1.items()}
_CHANCE = random.Random(1)
LOSSY = {
    id_: [p for p in range(600) if _CHANCE.random() < 0.7 or p % 3 == n]
    for n, id_ in enumerate("123")
}
BROKEN_PACK = {"1": [0, 1, 3, 4], "2": [1, 4, 5], "3": [0, 3]}  # nobody has the pack, packet 2


async def _agreed(
    harness: Harness, holdings: Mapping[str, Collection[int]]
) -> tuple[RepairRun, ExpectedNegotiation]:
    repair = RepairRun(harness, 7)
    await repair.start(holdings)
    expected = await repair.negotiate()
    await repair.agree(expected)
    return repair, expected


@case("repair.sender", "D1 D3 D4 D6 C3", "1", holdings=PAPER, pieces=7)
@case("repair.listener", "D1 D6 C3", "4", holdings=PAPER, pieces=7)
@case("repair.uncoded-rows", "D4", holdings={"1": range(7), "2": []}, pieces=7)
@case("repair.nothing-to-do", "D2 C3", holdings={"1": range(7), "2": range(7)}, pieces=7)
@case("repair.generations", "D2 D4", holdings=LOSSY, pieces=600)
@case("repair.small-files", "D1 D2", holdings=BROKEN_PACK, pieces=2, small_files=3)
@case("repair.later-seed", "D3", holdings=PAPER, pieces=7, seed=5)
async def exchange(
    harness: Harness,
    holdings: Mapping[str, Collection[int]],
    pieces: int,
    small_files: int = 0,
    seed: int = 0,
) -> None:
    """With honest peers, every frame is the specified one, and the folder ends up whole."""
    repair = RepairRun(harness, pieces, small_files)
    await repair.start(holdings)
    expected = await repair.negotiate()
    await harness.catch_up("L1", expected.view)
    if harness.wire.frames:
        raise BrokenRuleError("D4", "no frame before the plan is agreed", "a frame")
    await repair.agree(expected, seed)
    repair.send(repair.rows(expected, harness.peers, seed))
    await repair.expect_frames("D4", repair.rows(expected, [harness.id], seed))
    await repair.conclude(expected)


@case("repair.window", "D5")
async def window(harness: Harness) -> None:
    """The receiver of ten generations of 64 rows reports nothing, and then all but the last."""
    repair = RepairRun(harness, 640)
    await repair.start({"1": range(640), "2": []})
    expected = await repair.negotiate()
    await repair.agree(expected)
    rows = repair.rows(expected, [harness.id])
    await repair.expect_frames("D4", rows[:1])
    await harness.expect("D5", "progress", Progress, lambda progress: progress.sent > 0)
    await harness.catch_up("L1", expected.view)
    totals = [sum(generation.rates) for generation in expected.generations]
    allowed = sum(totals[: reference.window_end(repair.folder.piece_size, totals, 0)])
    if (sent := len(harness.wire.frames)) > allowed:
        raise BrokenRuleError("D5", f"at most {allowed} frames", f"{sent} frames")
    repair.report(expected, done=9)
    await repair.expect_frames("D5", rows[-1:])
    await repair.conclude(expected)


@case("repair.corrupt-frames", "D6 D7", "4", corrupt=True)
@case("repair.lost-frames", "D7", "4", corrupt=False)
async def needs_top_ups(harness: Harness, corrupt: bool) -> None:
    """One peer's frames are wrong, or never arrive. The agent asks for top-ups."""
    repair, expected = await _agreed(harness, PAPER)
    repair.send(repair.rows(expected, ["2"]))
    if corrupt:
        repair.send(row._replace(payload=row.payload[::-1]) for row in repair.rows(expected, ["1"]))
    await give_top_ups(repair, expected)


async def give_top_ups(repair: RepairRun, expected: ExpectedNegotiation) -> None:
    """The peers say that all rows are sent, and answer wishes until the subject has finished."""
    harness, since = repair.harness, 0
    repair.report(expected, done=0)
    while not any(progress.finished for progress in harness.heard(Progress)):
        wants, since = harness.heard(Want, since), len(harness.wire.heard)
        for want in wants:
            for wish in want.packets:
                _check_wish(expected, want, wish)
                repair.send([repair.top_up(expected, wish.seat, want.generation, wish.column)])

        def goes_on(since: int = since) -> bool:
            return bool(harness.heard(Want, since)) or any(
                p.finished for p in harness.heard(Progress)
            )

        await harness.until("D7", "a want, until it has finished", goes_on)
    await repair.conclude(expected)


def _check_wish(expected: ExpectedNegotiation, want: Want, wish: Wish) -> None:
    exists = want.generation < len(expected.generations)
    has_sets = expected.generations[want.generation].has_sets if exists else ()
    if wish.seat >= len(has_sets) or not has_sets[wish.seat] >> wish.column & 1:
        raise BrokenRuleError("D7", "a wish to a holder", want.model_dump_json())


@case("repair.serves-top-ups", "D8")
async def serves_top_ups(harness: Harness) -> None:
    """A peer asks for the short last piece."""
    repair, expected = await _agreed(harness, PAPER)
    harness.peers["4"].send(
        Want(view=expected.view, generation=0, packets=(Wish(column=6, seat=0),))
    )
    await repair.expect_frames("D8", [repair.top_up(expected, 0, 0, 6)])


@case("repair.late-agent", "D9 D10", "4")
async def late_agent(harness: Harness) -> None:
    """An agent is still hashing when the others finish, and then needs everything."""
    repair, expected = await _agreed(harness, PAPER)
    late = harness.add_peer("5", [], manifest=repair.folder.digest, stage="hashing")
    late.announce()
    await harness.catch_up("L1", expected.view)
    repair.send(repair.rows(expected, "123"))
    await repair.expect_finished(expected)
    repair.report(expected)
    await harness.catch_up("D10", expected.view)
    if harness.heard(Commit):
        raise BrokenRuleError("D10", "no commit while an agent is hashing", "a commit")
    late.hello = reference.hello([], manifest=repair.folder.digest)
    late.announce()
    for id_ in "123":
        harness.peers[id_].withdraw()
    await repair.expect_holding("D9", range(7))
    expected = await repair.negotiate(without=["1", "2", "3"])
    await repair.agree(expected)
    await repair.expect_frames("D4", repair.rows(expected, [harness.id]))
    await repair.conclude(expected)


@case("repair.pieces-nowhere", "C3")
async def pieces_nowhere(harness: Harness) -> None:
    """Nobody has one of the pieces."""
    repair, expected = await _agreed(harness, {"1": [0, 1, 2], "2": [2, 3, 4, 5]})
    repair.send(repair.rows(expected, harness.peers))
    await repair.conclude(expected, complete=False)


@case("repair.serves-manifest", "D11")
async def serves_manifest(harness: Harness) -> None:
    """A peer has only the digest."""
    repair = RepairRun(harness, 7)
    await repair.start(PAPER)
    asker = harness.add_peer("5", [], manifest=repair.folder.digest, stage="fetching")
    asker.announce()
    asker.send(Fetch(id=harness.id, offset=0))
    parts = harness.wire.frames
    part = await harness.until("D11", "a part", lambda: next(iter(parts), None))
    try:
        digest = reference.manifest_digest(part.payload)
    except InputError as error:
        raise BrokenRuleError("D11", "the manifest", str(error)) from None
    wanted = (FrameKind.MANIFEST, repair.folder.digest[:32], 0, len(part.payload), 0)
    if (digest, part[:-1]) != (repair.folder.digest, wanted):
        raise BrokenRuleError("D11", f"the manifest under {wanted}", f"{digest} under {part[:-1]}")


@case("repair.fetches-manifest", "D12")
async def fetches_manifest(harness: Harness) -> None:
    """The agent has only the digest, and is first sent another manifest under that name."""
    repair = RepairRun(harness, 7)
    await repair.start(PAPER, by_digest=True)
    wrong = repair.folder.manifest_with(folders=["extra"])
    for manifest in (wrong, repair.folder.manifest):
        since = len(harness.wire.heard) if manifest is repair.folder.manifest else 0
        await harness.expect("D12", "a fetch", Fetch, lambda f: f.id in harness.peers, since=since)
        part = reference.manifest_part(repair.folder.digest, manifest, 0)
        repair.send([part], harness.topics.to(harness.address))
    await repair.expect_holding("D12", PAPER[harness.id])


@case("repair.malformed-frames", "D13", "4")
async def malformed_frames(harness: Harness) -> None:
    """Frames that are cut short, of another view or outside the plan precede the right ones."""
    repair, expected = await _agreed(harness, PAPER)
    rows = repair.rows(expected, harness.peers)
    harness.publish("a peer", harness.topics.data, b"\x01\x01 too short")
    for row in rows:
        wrong = row._replace(payload=row.payload[::-1])
        repair.send([wrong._replace(view="0" * 32), wrong._replace(payload=b"short")])
        repair.send(
            [wrong._replace(seat=9), wrong._replace(position=99), wrong._replace(generation=7)]
        )
    repair.send(rows)
    await repair.expect_finished(expected, "D13")
    await repair.conclude(expected)
