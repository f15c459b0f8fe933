"""The feature `sparse`: one plan for each run, and the generations that follow from it."""

from collections.abc import Collection, Mapping

from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.repair import LOSSY, give_top_ups
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import Harness
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import blaming
from mergecast.protocol.messages.models import SPARSE, Want, Wish

SPLIT = {
    "1": [4, 6, 7, 9, 12, 13, 14, 15, 16],
    "2": [0, 2, 7, 8, 9, 11, 13, 15, 16],
    "3": [0, 2, 3, 7, 8, 10, 12, 15],
    "4": [3, 5, 6, 10, 11, 12, 14, 15, 16],
    "5": [1, 3, 5, 6, 7, 8, 9, 10, 11, 12, 14, 15],
}
LEFT_OVER = {
    "1": [2, 9, 10, 13],
    "2": [3, 11, 13],
    "3": [0, 3, 6, 8, 15, 18],
    "4": [17, 19],
    "5": [4, 7, 8, 10, 12, 14, 15, 16],
    "6": [1, 4, 5, 7, 9, 14, 15],
}
FALLBACK = {
    "1": [2, 4, 5, 9, 11, 12, 13],
    "2": [0, 5, 6, 7, 8, 9, 10, 11],
    "3": [0, 3, 9, 11, 12, 13],
    "4": [1, 3, 6, 7],
}
TWO_SECTIONS = {"1": [0, 3, 4], "2": [1, 4, 5], "3": [0, 3]}  # Nobody has the pack, packet 2.
WIDE = {str(n + 1): [p for p in range(280) if p % 10 != n] for n in range(10)}

_ABOUT_MOVES = "D2 N1 N4 N6 N7 N8"


async def _agreed(
    harness: Harness, holdings: Mapping[str, Collection[int]], small_files: int = 0, seed: int = 0
) -> tuple[RepairRun, ExpectedNegotiation]:
    packets = 1 + max(map(max, holdings.values()))
    repair = RepairRun(harness, packets - small_files - bool(small_files), small_files)
    await repair.start(holdings, features=(SPARSE,))
    with blaming("S2", instead_of=_ABOUT_MOVES), blaming("S3", instead_of="D3"):
        expected = await repair.negotiate()
    await repair.agree(expected, seed)
    return repair, expected


@case("repair.sparse.xors", "S1 S2 S3 S4", holdings=LOSSY)
@case("repair.sparse.split-packets", "S3 S4", "1", holdings=SPLIT)
@case("repair.sparse.later-seed", "S3 D3", "1", holdings=SPLIT, seed=5)
@case("repair.sparse.left-overs", "S3 S4", "1", holdings=LEFT_OVER)
@case("repair.sparse.dense-fallback", "S3 S4", holdings=FALLBACK)
@case("repair.sparse.two-runs", "S2 S3 S4", holdings=TWO_SECTIONS, small_files=3)
async def exchange(
    harness: Harness, holdings: Mapping[str, Collection[int]], small_files: int = 0, seed: int = 0
) -> None:
    """The agent sends the specified rows, and decodes those of its peers with no top-up."""
    repair, expected = await _agreed(harness, holdings, small_files, seed)
    await repair.expect_frames("S3", repair.rows(expected, [harness.id], seed))
    repair.send(repair.rows(expected, harness.peers, seed))
    await repair.expect_finished(expected, "S4")
    await repair.conclude(expected)


@case("repair.sparse.corrupt-sender", "S4 D6 D7", "3")
async def corrupt_sender(harness: Harness) -> None:
    """One peer's rows are wrong in every slice. The agent asks for top-ups."""
    repair, expected = await _agreed(harness, LOSSY)
    repair.send(repair.rows(expected, ["2"]))
    repair.send(row._replace(payload=row.payload[::-1]) for row in repair.rows(expected, ["1"]))
    await give_top_ups(repair, expected)


@case("repair.sparse.serves-top-ups", "S4 D8")
async def serves_top_ups(harness: Harness) -> None:
    """A peer asks for a column past 255, which only a slice can have."""
    repair, expected = await _agreed(harness, WIDE)
    column = len(expected.generations[0].packets) - 1
    wish = Wish(column=column, seat=0)
    harness.peers["10"].send(Want(view=expected.view, generation=0, packets=(wish,)))
    await repair.expect_frames("S4", [repair.top_up(expected, 0, 0, column)])


@case("repair.sparse.member-without", "S1")
async def member_without(harness: Harness) -> None:
    """One of two peers lacks the feature, so the generations are the plain ones."""
    repair = RepairRun(harness, 600)
    await repair.start(LOSSY, features=(SPARSE,), featureless=["3"])
    with blaming("S1", instead_of=_ABOUT_MOVES):
        expected = await repair.negotiate()
    await repair.agree(expected)
    await repair.expect_frames("S1", repair.rows(expected, [harness.id]))
    repair.send(repair.rows(expected, harness.peers))
    await repair.conclude(expected)
