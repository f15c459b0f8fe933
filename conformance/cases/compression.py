"""The feature `zstd`. An agent need never compress, so what it sends may have either form."""

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.direct import pulling, serving
from mergecast.conformance.harness import Harness
from mergecast.conformance.pull_run import PullRun, pull_run
from mergecast.conformance.reference import Frame, FrameKind, RecordKind, records
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError, blaming
from mergecast.conformance.sample_folder import CompressibleFolder
from mergecast.protocol.messages.models import DIRECT, ZSTD, Hello

_PIECES = 7


class CompressibleRun(RepairRun):
    sample = CompressibleFolder


class _CompressiblePulls(PullRun):
    sample = CompressibleFolder


def _require_the_feature(harness: Harness) -> None:
    if ZSTD not in harness.heard(Hello)[-1].features:
        raise FeatureAbsentError


def _compressed(row: Frame, payload: bytes) -> Frame:
    return row._replace(kind=FrameKind.COMPRESSED_ROW, payload=reference.compress(payload))


@case("repair.zstd.serves", "Z1", features=(DIRECT, ZSTD))
@case("repair.zstd.puller-without", "Z1", features=(DIRECT,))
async def serves(harness: Harness, features: tuple[str, ...]) -> None:
    """A peer pulls pieces that compress well. Only one with the feature may get them so."""
    async with pull_run(harness, _PIECES, kind=_CompressiblePulls) as run:
        run.features = features
        link = await run.dial(await serving(run))
        _require_the_feature(harness)
        link.send(records.listing(RecordKind.REQUEST, run.everything))

        def answers() -> list[bytes]:
            return [r for r in link.records if r[0] in (RecordKind.PIECE, RecordKind.COMPRESSED)]

        await run.on(link, "X8", "the pieces", lambda: len(answers()) >= _PIECES)
        for record in answers():
            packet, data = records.read_piece(record)
            if record[0] == RecordKind.COMPRESSED and ZSTD not in features:
                raise BrokenRuleError("Z1", "plain pieces", "a compressed one")
            is_plain, size = record[0] == RecordKind.PIECE, run.folder.piece_size
            plain = data if is_plain else reference.decompressed(bytes(data), size)
            if packet not in run.everything or plain != run.folder.packet(packet):
                raise BrokenRuleError("Z1", f"packet {packet}", "other bytes")


@case("repair.zstd.pulls", "Z2")
async def pulls(harness: Harness) -> None:
    """All but one piece come compressed. The last would unpack to 16 MiB, which ends the link."""
    async with pull_run(harness, _PIECES, kind=_CompressiblePulls) as run:
        run.features = DIRECT, ZSTD
        link = await pulling(run)
        _require_the_feature(harness)
        *good, last = run.everything[1:]
        link.send(reference.holds(good))
        answered = 0
        while answered < len(good):
            for packet in await run.requests(link, good, answered):
                frame = reference.compress(run.folder.packet(packet))
                link.send(records.compressed_piece(packet, frame))
                answered += 1
        link.send(reference.holds([last]))
        with blaming("Z2", instead_of="C4"):
            await run.requests(link, [last], answered)
        too_long = run.folder.packet(last).ljust(16 << 20, b"\0")
        link.send(records.compressed_piece(last, reference.compress(too_long)))
        await harness.until("Z2", "the link to close", lambda: link.is_closed)
        run.announce("2", run.everything, unreached=())  # It has no port now, so pulls end.
        await run.expect_ready([0, *good], "Z2")


@case("repair.zstd.sends-rows", "Z1", featureless=())
@case("repair.zstd.member-without", "Z1", featureless=("3",))
async def sends_rows(harness: Harness, featureless: tuple[str, ...]) -> None:
    """Its rows compress well. They may travel so only if all members have the feature."""
    run = CompressibleRun(harness, _PIECES)
    holdings = {"1": range(_PIECES), "2": range(0), "3": range(0)}
    await run.start(holdings, features=(ZSTD,), featureless=featureless)
    await run.agree(expected := await run.negotiate())
    frames = harness.wire.frames
    await harness.until("D4", "its rows", lambda: len(frames) >= _PIECES)
    for position, frame in enumerate(frames):
        if frame.kind is FrameKind.COMPRESSED_ROW:
            if featureless:
                raise BrokenRuleError("Z1", "plain rows", "a compressed one")
            plain = reference.decompressed(frame.payload, run.folder.piece_size)
            frames[position] = frame._replace(kind=FrameKind.CODED, payload=plain or b"")
    await run.expect_frames("Z1", run.rows(expected, ["1"]))
    await run.conclude(expected)


@case("repair.zstd.takes-rows", "Z3", "2")
async def takes_rows(harness: Harness) -> None:
    """Each compressed row comes after one that is cut off, and one that would unpack to 16 MiB."""
    run = CompressibleRun(harness, _PIECES)
    await run.start({"1": range(_PIECES), "2": []}, features=(ZSTD,))
    await run.agree(expected := await run.negotiate())
    for row in run.rows(expected, ["1"]):
        right, too_long = _compressed(row, row.payload), _compressed(row, bytes(16 << 20))
        run.send([right._replace(payload=right.payload[:-1]), too_long, right])
    await run.expect_finished(expected, "Z3")
    await run.conclude(expected)
