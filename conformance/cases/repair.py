"""Moving data."""

import random
from collections.abc import Collection, Mapping

from mergecast.conformance.cases.catalog import FIGURE_1, case
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.scene import Scene
from mergecast.conformance.script import Script
from mergecast.conformance.stage import Stage
from mergecast.protocol import Manifest
from mergecast.protocol.errors import InputError
from mergecast.protocol.messages.frames import Kind
from mergecast.protocol.messages.models import Commit, Fetch, Hello, Progress, Want, Wish
from mergecast.protocol.transfer.fetching import part_of

PAPER = {id_: [packet - 1 for packet in packets] for id_, packets in FIGURE_1.items()}
_CHANCE = random.Random(1)
LOSSY = {
    id_: [p for p in range(600) if _CHANCE.random() < 0.7 or p % 3 == n]
    for n, id_ in enumerate("123")
}
BROKEN_PACK = {"1": [0, 1, 3, 4], "2": [1, 4, 5], "3": [0, 3]}  # nobody has the pack, packet 2


async def _agreed(stage: Stage, holdings: Mapping[str, Collection[int]]) -> tuple[Scene, Script]:
    scene = Scene(stage, 7)
    await scene.start(holdings)
    script = await scene.negotiate()
    await scene.agree(script)
    return scene, script


@case("repair.sender", "D1 D3 D4 D6 C3", "1", holdings=PAPER, pieces=7)
@case("repair.listener", "D1 D6 C3", "4", holdings=PAPER, pieces=7)
@case("repair.uncoded-rows", "D4", holdings={"1": range(7), "2": []}, pieces=7)
@case("repair.nothing-to-do", "D2 C3", holdings={"1": range(7), "2": range(7)}, pieces=7)
@case("repair.generations", "D2 D4", holdings=LOSSY, pieces=600)
@case("repair.small-files", "D1 D2", holdings=BROKEN_PACK, pieces=2, small_files=3)
@case("repair.later-seed", "D3", holdings=PAPER, pieces=7, seed=5)
async def exchange(
    stage: Stage,
    holdings: Mapping[str, Collection[int]],
    pieces: int,
    small_files: int = 0,
    seed: int = 0,
) -> None:
    """With honest peers, every frame is the specified one, and the folder ends up whole."""
    scene = Scene(stage, pieces, small_files)
    await scene.start(holdings)
    script = await scene.negotiate()
    await stage.catch_up("L1", script.view)
    if stage.wire.frames:
        raise BrokenRuleError("D4", "no frame before the plan is agreed", "a frame")
    await scene.agree(script, seed)
    scene.send(scene.rows(script, stage.peers, seed))
    await scene.expect_frames("D4", scene.rows(script, [stage.id], seed))
    await scene.conclude(script)


@case("repair.window", "D5")
async def window(stage: Stage) -> None:
    """The receiver of ten generations of 64 rows reports nothing, and then all but the last."""
    scene = Scene(stage, 640)
    await scene.start({"1": range(640), "2": []})
    script = await scene.negotiate()
    await scene.agree(script)
    rows = scene.rows(script, [stage.id])
    await scene.expect_frames("D4", rows[:1])
    await stage.expect("D5", "progress", Progress, lambda progress: progress.sent > 0)
    await stage.catch_up("L1", script.view)
    if len(stage.wire.frames) > 512:
        raise BrokenRuleError("D5", "at most 512 frames", f"{len(stage.wire.frames)} frames")
    scene.report(script, done=9)
    await scene.expect_frames("D5", rows[-1:])
    await scene.conclude(script)


@case("repair.corrupt-frames", "D6 D7", "4", corrupt=True)
@case("repair.lost-frames", "D7", "4", corrupt=False)
async def needs_top_ups(stage: Stage, corrupt: bool) -> None:
    """One peer's frames are wrong, or never arrive. The agent asks for top-ups."""
    scene, script = await _agreed(stage, PAPER)
    scene.send(scene.rows(script, ["2"]))
    if corrupt:
        scene.send(row._replace(payload=row.payload[::-1]) for row in scene.rows(script, ["1"]))
    scene.report(script, done=0)
    since = 0
    while not any(progress.finished for progress in stage.heard(Progress)):
        wants, since = stage.heard(Want, since), len(stage.wire.heard)
        for want in wants:
            for wish in want.packets:
                _check_wish(script, want, wish)
                scene.send([scene.top_up(script, wish.seat, want.generation, wish.column)])

        def goes_on(since: int = since) -> bool:
            return bool(stage.heard(Want, since)) or any(p.finished for p in stage.heard(Progress))

        await stage.until("D7", "a want, until it has finished", goes_on)
    await scene.conclude(script)


def _check_wish(script: Script, want: Want, wish: Wish) -> None:
    has_sets = script.codes[want.generation].generation.has_sets if not want.generation else ()
    if wish.seat >= len(has_sets) or not has_sets[wish.seat] >> wish.column & 1:
        raise BrokenRuleError("D7", "a wish to a holder", want.model_dump_json())


@case("repair.serves-top-ups", "D8")
async def serves_top_ups(stage: Stage) -> None:
    """A peer asks for the short last piece."""
    scene, script = await _agreed(stage, PAPER)
    stage.peers["4"].send(Want(view=script.view, generation=0, packets=(Wish(column=6, seat=0),)))
    await scene.expect_frames("D8", [scene.top_up(script, 0, 0, 6)])


@case("repair.late-agent", "D9 D10", "4")
async def late_agent(stage: Stage) -> None:
    """An agent is still hashing when the others finish, and then needs everything."""
    scene, script = await _agreed(stage, PAPER)
    late = stage.add_peer("5", [], manifest=scene.manifest.digest, stage="hashing")
    late.announce()
    await stage.catch_up("L1", script.view)
    scene.send(scene.rows(script, "123"))
    await scene.expect_finished(script)
    scene.report(script)
    await stage.catch_up("D10", script.view)
    if stage.heard(Commit):
        raise BrokenRuleError("D10", "no commit while an agent is hashing", "a commit")
    late.hello = Hello.holding(0, manifest=scene.manifest.digest)
    late.announce()
    for id_ in "123":
        stage.peers[id_].withdraw()
    await scene.expect_holding("D9", range(7))
    script = await scene.negotiate(without=["1", "2", "3"])
    await scene.agree(script)
    await scene.expect_frames("D4", scene.rows(script, [stage.id]))
    await scene.conclude(script)


@case("repair.pieces-nowhere", "C3")
async def pieces_nowhere(stage: Stage) -> None:
    """Nobody has one of the pieces."""
    scene, script = await _agreed(stage, {"1": [0, 1, 2], "2": [2, 3, 4, 5]})
    scene.send(scene.rows(script, stage.peers))
    await scene.conclude(script, complete=False)


@case("repair.serves-manifest", "D11")
async def serves_manifest(stage: Stage) -> None:
    """A peer has only the digest."""
    scene = Scene(stage, 7)
    await scene.start(PAPER)
    asker = stage.add_peer("5", [], manifest=scene.manifest.digest, stage="fetching")
    asker.announce()
    asker.send(Fetch(id=stage.id, offset=0))
    parts = stage.wire.frames
    part = await stage.until("D11", "a part", lambda: next(iter(parts), None))
    try:
        digest = Manifest.from_bytes(part.payload).digest
    except InputError as error:
        raise BrokenRuleError("D11", "the manifest", str(error)) from None
    wanted = (Kind.MANIFEST, scene.manifest.digest[:32], 0, len(part.payload), 0)
    if (digest, part[:-1]) != (scene.manifest.digest, wanted):
        raise BrokenRuleError("D11", f"the manifest under {wanted}", f"{digest} under {part[:-1]}")


@case("repair.fetches-manifest", "D12")
async def fetches_manifest(stage: Stage) -> None:
    """The agent has only the digest, and is first sent another manifest under that name."""
    scene = Scene(stage, 7)
    await scene.start(PAPER, by_digest=True)
    wrong = scene.manifest.model_copy(update={"folders": ("extra",)})
    for manifest in (wrong, scene.manifest):
        since = len(stage.wire.heard) if manifest is scene.manifest else 0
        await stage.expect("D12", "a fetch", Fetch, lambda f: f.id in stage.peers, since=since)
        part = part_of(scene.manifest.digest, manifest.to_bytes(), 0)
        scene.send([part], stage.topics.to(stage.address))
    await scene.expect_holding("D12", PAPER[stage.id])


@case("repair.malformed-frames", "D13", "4")
async def malformed_frames(stage: Stage) -> None:
    """Frames that are cut short, of another view or outside the plan precede the right ones."""
    scene, script = await _agreed(stage, PAPER)
    rows = scene.rows(script, stage.peers)
    stage.publish("a peer", stage.topics.data, b"\x01\x01 too short")
    for row in rows:
        wrong = row._replace(payload=row.payload[::-1])
        scene.send([wrong._replace(view="0" * 32), wrong._replace(payload=b"short")])
        scene.send(
            [wrong._replace(seat=9), wrong._replace(position=99), wrong._replace(generation=7)]
        )
    scene.send(rows)
    await scene.expect_finished(script, "D13")
    await scene.conclude(script)
