"""The features `manifest-diff`, `anchors` and `skips`."""

import json

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.manifest_2 import RunOfVersion2
from mergecast.conformance.harness import EARLIEST, Harness
from mergecast.conformance.peers import ScriptedPeer
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, blaming
from mergecast.conformance.sample_folder import AnchoredFolder
from mergecast.protocol.limits import MAX_MANIFEST_BYTES
from mergecast.protocol.messages.models import (
    ANCHORS,
    MANIFEST_2,
    MANIFEST_DIFF,
    SKIPS,
    Fetch,
    Hello,
    to_base64,
)

_INDEX, _SEGMENTS = 1, 2
_PACK, _SINGLES = 2, (3, 4, 5)  # Of a folder with two pieces and three small files.


class _AnchoredRun(RunOfVersion2):
    sample = AnchoredFolder


def _add_asker(run: RepairRun, *features: str) -> ScriptedPeer:
    terms = {"manifest": run.folder.digest, "stage": "fetching", "features": features}
    (asker := run.harness.add_peer("5", [], EARLIEST, **terms)).announce()
    return asker


async def _fetch(
    harness: Harness, rule: str, asker: ScriptedPeer, form: int = 0, held: int | None = None
) -> bytes:
    """It fits one part, as these manifests are short."""
    frames, left_out = harness.wire.frames, None if held is None else to_base64(held)
    known = len(frames)
    asker.send(Fetch(id=harness.id, offset=0, form=form or None, held=left_out))
    part = await harness.until(rule, "a part", lambda: next(iter(frames[known:]), None))
    if (part.seat, part.generation, part.position) != (form, len(part.payload), 0):
        raise BrokenRuleError(rule, f"all of form {form} in one part", str(part[:-1]))
    return part.payload


@case("repair.manifest-diff.serves", "I1")
async def serves_forms(harness: Harness) -> None:
    """A peer fetches the plain text, its index, all its segments, and then every other one."""
    run = RepairRun(harness, 300)
    await run.start({"1": range(300), "2": []}, features=(MANIFEST_DIFF,))
    asker = _add_asker(run, MANIFEST_DIFF)
    segments = reference.segments_of(await _fetch(harness, "D11", asker))
    index = reference.index_of(segments)
    if (sent := await _fetch(harness, "I1", asker, _INDEX)) != index:
        raise BrokenRuleError("I1", f"the index {index.hex()[:200]}", sent.hex()[:200])
    even = sum(1 << number for number in range(0, len(segments), 2))
    for held, wanted in ((None, segments), (even, segments[1::2])):
        sent = await _fetch(harness, "I1", asker, _SEGMENTS, held)
        if reference.decompressed(sent, MAX_MANIFEST_BYTES) != b"".join(wanted):
            raise BrokenRuleError("I1", f"{len(wanted)} segments, compressed", "other bytes")


@case("repair.manifest-diff.fetches", "I2", featureless=())
@case("repair.manifest-diff.holder-without", "I2", featureless=("2",))
async def fetches(harness: Harness, featureless: tuple[str, ...]) -> None:
    """The holder answers in the form that is asked for, after a part of another form."""
    run = RepairRun(harness, 30)
    holdings = {"1": range(5), "2": range(30)}
    await run.start(holdings, by_digest=True, features=(MANIFEST_DIFF,), featureless=featureless)
    text, digest, since = run.folder.manifest, run.folder.digest, 0
    forms = [text, reference.index_of(reference.segments_of(text)), reference.compress(text)]
    for _ in forms:
        fetch = await harness.expect("D12", "a fetch", Fetch, lambda f: f.id == "2", since=since)
        since, form = len(harness.wire.heard), fetch.form or 0
        if form and featureless:
            raise BrokenRuleError("I2", "a fetch without a form", f"one of form {form}")
        part = reference.manifest_part(digest, forms[form], 0)._replace(seat=form)
        other = reference.manifest_part(digest, b"?" * 99, 0)._replace(seat=(form + 1) % 3)
        run.send([part] if featureless else [other, part], harness.topics.to(harness.address))
        if form != _INDEX:
            break
    await run.expect_holding("I2", holdings["1"])


async def _anchored(harness: Harness) -> _AnchoredRun:
    run = _AnchoredRun(harness, 8, piece=4096)
    await run.start({"1": [], "2": range(8)}, by_digest=True, features=(MANIFEST_2, ANCHORS))
    return run


@case("repair.anchors.passed-on", "H1")
async def passes_anchors_on(harness: Harness) -> None:
    """A peer fetches from the agent the manifest that this has fetched."""
    run = await _anchored(harness)
    await run.give_manifest()
    texts = run.folder.manifest, await _fetch(harness, "D11", _add_asker(run, MANIFEST_2))
    try:
        given, sent = ([f.get("anchors") or "" for f in json.loads(t)["files"]] for t in texts)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise BrokenRuleError("D11", "the manifest", repr(error)) from None
    if given != sent:
        raise BrokenRuleError("H1", f"the anchors {given}", str(sent)[:200])


@case("repair.anchors.shifted", "H2")
async def finds_shifted_pieces(harness: Harness) -> None:
    """The old file lacks the first 100 bytes, and piece 4 has its anchor but a wrong last byte."""
    run = await _anchored(harness)
    old = bytearray(run.folder.contents["large.bin"])
    old[5 * 4096 - 1] ^= 1
    (run.copy / "large.bin").write_bytes(old[100:])
    await run.give_manifest()
    await run.expect_holding("H2", [1, 2, 3, 5, 6, 7])
    expected = await run.agreed()
    run.send(run.rows(expected, ["2"]))
    await run.conclude(expected)


@case("repair.skips.sender", "W2", featureless=())
@case("repair.skips.member-without", "W2", featureless=("3",))
async def heeds_skips(harness: Harness, featureless: tuple[str, ...]) -> None:
    """One peer takes a pack's files singly. The other skips a piece and that pack altogether."""
    run = RepairRun(harness, 2, small_files=3)
    await harness.launch(run.prepare([0, 1, _PACK]) | {"expect": 3})
    await run.require(SKIPS)
    await run.expect_holding("D1", [0, 1, _PACK])
    for id_, has, skips in (("2", [0, 1, 3, 5], [_PACK]), ("3", [], [1, _PACK, *_SINGLES])):
        terms = {"manifest": run.folder.digest, "features": () if id_ in featureless else (SKIPS,)}
        harness.add_peer(
            id_, has, EARLIEST, skips=to_base64(sum(1 << p for p in skips)), **terms
        ).announce()
    with blaming("W2", instead_of="D2 D3 N4"):
        await run.agree(expected := await run.negotiate())
    await run.expect_frames("W2", run.rows(expected, ["1"]))
    await run.conclude(expected)


@case("repair.skips.listener", "W1 W2", "2")
async def skips_what_it_lacks(harness: Harness) -> None:
    """The agent lacks one file of a pack. Whatever it skips, the plan has to make it whole."""
    run = RepairRun(harness, 2, small_files=3)
    await run.start({"1": [0, 1, _PACK], "2": [0, 3, 5]}, features=(SKIPS,))
    hello = harness.heard(Hello)[-1]
    if held := hello.skipped & hello.bitmap:
        raise BrokenRuleError("W1", "no packet both held and skipped", f"the bitmap {held:#x}")
    with blaming("W2", instead_of="D2 D3"):
        await run.agree(expected := await run.negotiate())
    run.send(run.rows(expected, ["1"]))
    await run.conclude(expected)
