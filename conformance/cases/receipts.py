"""The feature `receipts`: chunks, and how much may be in flight."""

import time

from mergecast.conformance.cases.catalog import case
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.scene import Scene
from mergecast.conformance.script import Script
from mergecast.conformance.stage import Stage
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import Progress, Receipt

_KIB = 1024


async def _agreed(stage: Stage, piece: int) -> tuple[Scene, Script]:
    scene = Scene(stage, 3, piece=piece)
    await scene.start({"1": range(3), "2": []}, features=("receipts",))
    script = await scene.negotiate()
    await scene.agree(script)
    return scene, script


@case("repair.chunks.sent", "R1 R4")
async def sends_chunks(stage: Stage) -> None:
    """Pieces are of 256 KiB. The receiver gives no receipt at first, then one for each chunk."""
    started = time.monotonic()
    scene, script = await _agreed(stage, 256 * _KIB)
    chunks = stage.wire.frames
    await stage.until("R1", "a chunk", lambda: chunks)
    await stage.catch_up("L1", script.view)
    allowed = int(64 * _KIB + 4 * _KIB * (time.monotonic() - started))
    if (in_flight := sum(len(chunk.payload) - 4 for chunk in chunks)) > allowed:
        rule = "R4" if chunks[0].kind is Kind.CHUNK else "R1"
        raise BrokenRuleError(rule, f"chunks of {allowed} bytes at most", f"{in_flight} bytes")
    rows = [frames.encode(row) for row in scene.rows(script, ["1"])]
    while sum(len(chunk.payload) - 4 for chunk in chunks) < sum(map(len, rows)):
        await _next_after_receipt(scene, script, len(chunks))
    remaining, offset = rows, 0
    for number, chunk in enumerate(chunks, 1):
        row, size = remaining[0], min(max(1, len(chunk.payload) - 4), 120 * _KIB)
        if chunk != (right := _chunk(script, number, row, offset, size)):
            raise BrokenRuleError("R1", f"{right[:-1]} with its bytes", str(chunk[:-1]))
        offset += size
        if offset >= len(row):
            remaining, offset = remaining[1:], 0
    await scene.conclude(script)


async def _next_after_receipt(scene: Scene, script: Script, count: int) -> None:
    scene.report(script, done=0, receipts=(Receipt(seat=0, chunk=count),))
    await scene.stage.until("R1", "another chunk", lambda: len(scene.stage.wire.frames) > count)


@case("repair.chunks.received", "R2 R3", "2")
async def receives_chunks(stage: Stage) -> None:
    """A spoiled row comes first, of which one chunk is lost. Then all rows come in three chunks."""
    scene, script = await _agreed(stage, 64)
    rows = scene.rows(script, ["1"])
    spoiled = frames.encode(rows[0]._replace(payload=rows[0].payload[::-1]))
    scene.send([_chunk(script, 1, spoiled, 0, 40), _chunk(script, 3, spoiled, 40, 60)])
    wanted = (Receipt(seat=0, chunk=3),)
    await stage.expect("R3", f"progress with {wanted}", Progress, lambda p: p.receipts == wanted)
    parts = [(frames.encode(row), offset) for row in rows for offset in (0, 40, 80)]
    scene.send(_chunk(script, number, *part, 40) for number, part in enumerate(parts, 4))
    await scene.expect_finished(script, "R2")
    await scene.conclude(script)


def _chunk(script: Script, number: int, whole: bytes, offset: int, size: int) -> Frame:
    payload = len(whole).to_bytes(4) + whole[offset : offset + size]
    return Frame(Kind.CHUNK, script.view, 0, number, offset, payload)
