"""A folder for the subject to repair, and peers that hold the rest of it."""

import hashlib
import random
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from mergecast.conformance import play
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError
from mergecast.conformance.script import Script
from mergecast.conformance.stage import EARLIEST, Stage
from mergecast.protocol import Manifest, bitmaps
from mergecast.protocol.coding import kernel
from mergecast.protocol.folders.entries import File
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import Accept, Hello, Progress, Receipt
from mergecast.protocol.transfer.jobs import frame_length

PIECE = 64


class Scene:
    """One large file with a short last piece, then any small ones."""

    def __init__(self, stage: Stage, pieces: int, small_files: int = 0, piece: int = PIECE) -> None:
        self.stage = stage
        chance = random.Random(pieces)
        self._contents = {"large.bin": chance.randbytes(pieces * piece - 5)}
        self._contents |= {f"small {n}": chance.randbytes(9 + n) for n in range(small_files)}
        files = tuple(_described(*item, piece) for item in self._contents.items())
        self.manifest = Manifest(version=1, piece_size=piece, folders=(), files=files)
        self.layout = stage.layout = Layout(self.manifest)
        self._folder = Path(stage.scratch.name) / "folder"

    async def start(
        self,
        holdings: Mapping[str, Collection[int]],
        *,
        by_digest: bool = False,
        features: tuple[str, ...] = (),
    ) -> None:
        """The peers announce `features`. A subject that does not is spared the case."""
        stage, manifest = self.stage, Path(self.stage.scratch.name) / "manifest.json"
        self._lay_out(manifest, holdings[stage.id])
        given = self.manifest.digest if by_digest else manifest
        await stage.launch({"manifest": given, "dir": self._folder, "expect": len(holdings)})
        if not set(features) <= set((await stage.expect("D1", "a hello", Hello)).features):
            raise FeatureAbsentError
        for id_, packets in holdings.items():
            if id_ != stage.id:
                terms = {
                    "manifest": self.manifest.digest,
                    "multicast": stage.options.get("multicast"),
                    "features": features,
                }
                stage.add_peer(id_, packets, EARLIEST, **terms).announce()
        if not by_digest:
            await self.expect_holding("D1", holdings[stage.id])

    async def expect_holding(self, rule: str, packets: Collection[int]) -> None:
        wanted = (bitmaps.from_numbers(packets), self.manifest.digest, "ready")
        expected = f"a hello with the manifest and {len(packets)} packets"
        await self.stage.expect(
            rule, expected, Hello, lambda h: (h.bitmap, h.manifest, h.stage) == wanted
        )

    async def negotiate(self, *, without: Iterable[str] = ()) -> Script:
        """Up to the subject's first acceptance."""
        script = self.stage.script(without=without)
        await play.play_lines(self.stage, script, script.lines, "D2")
        accept = await play.expect_accept(self.stage, script)
        seat = script.ids.index(self.stage.id)
        seeds = tuple(code.first_good_seed(seat, 0) for code in script.codes)
        if accept.seeds != seeds:
            raise BrokenRuleError("D3", f"seeds {seeds}", f"seeds {accept.seeds}")
        return script

    async def agree(self, script: Script, first_seed: int = 0) -> None:
        play.accept(self.stage, script, script.ids, first_seed)
        wanted = (script.view, script.seeds(first_seed))
        await self.stage.expect(
            "D3", f"seeds {wanted[1]}", Accept, lambda sent: (sent.view, sent.seeds) == wanted
        )

    def rows(self, script: Script, ids: Iterable[str], first_seed: int = 0) -> list[Frame]:
        """The coded frames that these members ought to send."""
        result = []
        for code, seed in zip(script.codes, script.seeds(first_seed), strict=True):
            length = frame_length(self.layout, code)
            padded = b"".join(self.packet(p).ljust(length, b"\0") for p in code.generation.packets)
            sources = np.frombuffer(padded, np.uint8).reshape(-1, length)
            for seat in map(script.ids.index, ids):
                result += [
                    Frame(Kind.CODED, script.view, seat, code.number, position, row.tobytes())
                    for position, row in enumerate(kernel.multiply(code.rows(seat, seed), sources))
                ]
        return result

    def top_up(self, script: Script, seat: int, generation: int, column: int) -> Frame:
        packet = script.codes[generation].generation.packets[column]
        return Frame(Kind.PLAIN, script.view, seat, generation, column, self.packet(packet))

    def packet(self, number: int) -> bytes:
        contents = list(self._contents.values())
        extents = self.layout.packets[number]
        return b"".join(contents[each.file][each.offset :][: each.length] for each in extents)

    def send(self, sent: Iterable[Frame], topic: str | None = None) -> None:
        for frame in sent:
            self.stage.publish("a peer", topic or self.stage.topics.data, frames.encode(frame))

    async def expect_frames(self, rule: str, wanted: Iterable[Frame]) -> None:
        wire = self.stage.wire
        for frame in wanted:
            name = (
                f"{frame.kind.name.lower()} frame {frame.position} of generation {frame.generation}"
            )

            def made(header: tuple[object, ...] = frame[:-1]) -> Frame | None:
                return next((each for each in wire.frames if each[:-1] == header), None)

            if (sent := await self.stage.until(rule, name, made)) != frame:
                raise BrokenRuleError(
                    rule, f"{name}: {frame.payload.hex()}", sent.payload.hex()[:200]
                )

    def report(
        self,
        script: Script,
        done: int | None = None,
        unheard: tuple[int, ...] = (),
        receipts: tuple[Receipt, ...] = (),
    ) -> None:
        """The peers say that they have sent everything, and by default that they have finished."""
        count = len(script.codes)
        progress = Progress(
            view=script.view,
            generations=count,
            done=count if done is None else done,
            sent=count,
            work=0,
            finished=done is None,
            unheard=unheard,
            receipts=receipts,
        )
        for id_ in set(script.ids) - {self.stage.id}:
            self.stage.peers[id_].state(progress)

    async def expect_finished(self, script: Script, rule: str = "D6") -> None:
        await self.stage.expect(
            rule, "progress with finished", Progress, lambda p: p.finished and p.view == script.view
        )

    async def conclude(self, script: Script, *, complete: bool = True) -> None:
        await self.expect_finished(script)
        self.report(script)
        await play.commit(self.stage, script)
        await self.stage.expect_result("C3", {"complete": complete}, 0 if complete else 3)
        for name, content in self._contents.items() if complete else ():
            if not (path := self._folder / name).is_file() or path.read_bytes() != content:
                raise BrokenRuleError("D6", f"{name} as in the manifest", "other bytes, or no file")

    def _lay_out(self, manifest: Path, packets: Iterable[int]) -> None:
        manifest.write_bytes(self.manifest.to_bytes())
        self._folder.mkdir()
        copies = [bytearray(b"?" * len(content)) for content in self._contents.values()]
        contents = list(self._contents.values())
        for file, offset, length, _ in (each for p in packets for each in self.layout.packets[p]):
            copies[file][offset : offset + length] = contents[file][offset : offset + length]
        for name, copy in zip(self._contents, copies, strict=True):
            (self._folder / name).write_bytes(copy)


def _described(path: str, content: bytes, size: int) -> File:
    pieces = (content[start : start + size] for start in range(0, len(content), size))
    hashes = tuple(hashlib.sha256(piece).hexdigest() for piece in pieces)
    return File(path=path, size=len(content), sha256=hashes)
