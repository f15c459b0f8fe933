"""The feature `receipts`: chunks, and how much may be in flight."""

import time

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import Harness
from mergecast.conformance.reference import (
    FrameKind,
)
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.messages.models import Progress, Receipt

_KIB = 1024


async def _agreed(harness: Harness, piece: int) -> tuple[RepairRun, ExpectedNegotiation]:
    repair = RepairRun(harness, 3, piece=piece)
    await repair.start({"1": range(3), "2": []}, features=("receipts",))
    expected = await repair.negotiate()
    await repair.agree(expected)
    return repair, expected


@case("repair.chunks.sent", "R1 R4")
async def sends_chunks(harness: Harness) -> None:
    """Pieces are of 256 KiB. The receiver gives no receipt at first, then one for each chunk."""
    started = time.monotonic()
    repair, expected = await _agreed(harness, 256 * _KIB)
    chunks = harness.wire.frames
    await harness.until("R1", "a chunk", lambda: chunks)
    await harness.catch_up("L1", expected.view)
    allowed = int(64 * _KIB + 4 * _KIB * (time.monotonic() - started))
    if (in_flight := sum(len(chunk.payload) - 4 for chunk in chunks)) > allowed:
        rule = "R4" if chunks[0].kind is FrameKind.CHUNK else "R1"
        raise BrokenRuleError(rule, f"chunks of {allowed} bytes at most", f"{in_flight} bytes")
    rows = [reference.encode_frame(row) for row in repair.rows(expected, ["1"])]
    while sum(len(chunk.payload) - 4 for chunk in chunks) < sum(map(len, rows)):
        await _next_after_receipt(repair, expected, len(chunks))
    remaining, offset = rows, 0
    for number, chunk in enumerate(chunks, 1):
        row, size = remaining[0], min(max(1, len(chunk.payload) - 4), 120 * _KIB)
        if chunk != (right := reference.chunk(expected.view, 0, number, row, offset, size)):
            raise BrokenRuleError("R1", f"{right[:-1]} with its bytes", str(chunk[:-1]))
        offset += size
        if offset >= len(row):
            remaining, offset = remaining[1:], 0
    await repair.conclude(expected)


async def _next_after_receipt(repair: RepairRun, expected: ExpectedNegotiation, count: int) -> None:
    repair.report(expected, done=0, receipts=(Receipt(seat=0, chunk=count),))
    await repair.harness.until(
        "R1", "another chunk", lambda: len(repair.harness.wire.frames) > count
    )


@case("repair.chunks.received", "R2 R3", "2")
async def receives_chunks(harness: Harness) -> None:
    """A spoiled row comes first, of which one chunk is lost. Then all rows come in three chunks."""
    repair, expected = await _agreed(harness, 64)
    rows = repair.rows(expected, ["1"])
    spoiled = reference.encode_frame(rows[0]._replace(payload=rows[0].payload[::-1]))
    repair.send(
        [
            reference.chunk(expected.view, 0, 1, spoiled, 0, 40),
            reference.chunk(expected.view, 0, 3, spoiled, 40, 60),
        ]
    )
    wanted = (Receipt(seat=0, chunk=3),)
    await harness.expect("R3", f"progress with {wanted}", Progress, lambda p: p.receipts == wanted)
    parts = [(reference.encode_frame(row), offset) for row in rows for offset in (0, 40, 80)]
    repair.send(
        reference.chunk(expected.view, 0, number, *part, 40) for number, part in enumerate(parts, 4)
    )
    await repair.expect_finished(expected, "R2")
    await repair.conclude(expected)
