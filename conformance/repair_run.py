"""The steps of a repair: the subject has part of a folder, and its peers have the rest."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from mergecast.conformance import reference, steps
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import EARLIEST, Harness
from mergecast.conformance.reference import (
    Frame,
    FrameKind,
)
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError
from mergecast.conformance.sample_folder import SampleFolder
from mergecast.protocol.messages.models import Accept, Hello, Progress, Receipt


class RepairRun:
    sample = SampleFolder

    def __init__(
        self, harness: Harness, pieces: int, small_files: int = 0, piece: int = 64
    ) -> None:
        self.harness = harness
        self.folder = self.sample(piece, pieces, small_files)
        harness.numbering = self.folder.numbering
        self.copy = Path(harness.scratch.name) / "folder"

    async def start(
        self,
        holdings: Mapping[str, Collection[int]],
        *,
        by_digest: bool = False,
        features: tuple[str, ...] = (),
        peers_also: tuple[str, ...] = (),
        featureless: Collection[str] = (),
    ) -> None:
        """Peers but the `featureless` announce both lists. A subject needs only `features`."""
        harness = self.harness
        options = self.prepare(holdings[harness.id], by_digest=by_digest)
        await harness.launch(options | {"expect": len(holdings)})
        await self.require(*features)
        for id_, packets in holdings.items():
            if id_ != harness.id:
                terms = {
                    "manifest": self.folder.digest,
                    "multicast": harness.options.get("multicast"),
                    "features": () if id_ in featureless else features + peers_also,
                }
                harness.add_peer(id_, packets, EARLIEST, **terms).announce()
        if not by_digest:
            await self.expect_holding("D1", holdings[harness.id])

    async def require(self, *features: str) -> None:
        if not set(features) <= set((await self.harness.expect("D1", "a hello", Hello)).features):
            raise FeatureAbsentError

    def prepare(self, has: Collection[int], *, by_digest: bool = False) -> dict[str, object]:
        """Write the manifest and the subject's copy, and return the options that name them."""
        manifest = Path(self.harness.scratch.name) / "manifest.json"
        manifest.write_bytes(self.folder.manifest)
        self.folder.write_copy(self.copy, has)
        return {"manifest": self.folder.digest if by_digest else manifest, "dir": self.copy}

    async def expect_holding(self, rule: str, packets: Collection[int]) -> None:
        numbering = self.folder.numbering
        announced = numbering.announced(numbering.pieces_in(packets))
        wanted = (announced, self.folder.digest, "ready")
        await self.harness.expect(
            rule,
            f"a hello with the manifest and {len(announced)} packets",
            Hello,
            lambda hello: (reference.packets_of(hello), hello.manifest, hello.stage) == wanted,
        )

    async def negotiate(self, *, without: Iterable[str] = ()) -> ExpectedNegotiation:
        """Up to the subject's first acceptance."""
        expected = self.harness.expected_negotiation(without=without)
        await steps.take_turns(self.harness, expected, expected.turns, "D2")
        accept = await steps.expect_accept(self.harness, expected)
        seat = expected.ids.index(self.harness.id)
        seeds = tuple(each.first_good_seed(seat, 0) for each in expected.generations)
        if accept.seeds != seeds:
            raise BrokenRuleError("D3", f"seeds {seeds}", f"seeds {accept.seeds}")
        return expected

    async def agree(self, expected: ExpectedNegotiation, first_seed: int = 0) -> None:
        steps.accept(self.harness, expected, expected.ids, first_seed)
        wanted = (expected.view, expected.seeds(first_seed))
        await self.harness.expect(
            "D3", f"seeds {wanted[1]}", Accept, lambda sent: (sent.view, sent.seeds) == wanted
        )

    def rows(
        self, expected: ExpectedNegotiation, ids: Iterable[str], first_seed: int = 0
    ) -> list[Frame]:
        """The coded frames that these members ought to send."""
        frames = []
        for generation, seed in zip(expected.generations, expected.seeds(first_seed), strict=True):
            packets = [self.folder.packet(number) for number in generation.packets]
            for seat in map(expected.ids.index, ids):
                frames += generation.coded_frames(seat, seed, packets)
        return frames

    def top_up(
        self, expected: ExpectedNegotiation, seat: int, generation: int, column: int
    ) -> Frame:
        packet = self.folder.packet(expected.generations[generation].packets[column])
        return Frame(FrameKind.PLAIN, expected.view, seat, generation, column, packet)

    def send(self, sent: Iterable[Frame], topic: str | None = None) -> None:
        for frame in sent:
            self.harness.publish(
                "a peer", topic or self.harness.topics.data, reference.encode_frame(frame)
            )

    async def expect_frames(self, rule: str, wanted: Iterable[Frame]) -> None:
        wire = self.harness.wire
        for frame in wanted:
            name = (
                f"{frame.kind.name.lower()} frame {frame.position} of generation {frame.generation}"
            )

            def made(header: tuple[object, ...] = frame[:-1]) -> Frame | None:
                return next((each for each in wire.frames if each[:-1] == header), None)

            if (sent := await self.harness.until(rule, name, made)) != frame:
                raise BrokenRuleError(
                    rule, f"{name}: {frame.payload.hex()}", sent.payload.hex()[:200]
                )

    def report(
        self,
        expected: ExpectedNegotiation,
        done: int | None = None,
        unheard: tuple[int, ...] = (),
        receipts: tuple[Receipt, ...] = (),
    ) -> None:
        """The peers say that they have sent everything, and by default that they have finished."""
        count = len(expected.generations)
        progress = Progress(
            view=expected.view,
            generations=count,
            done=count if done is None else done,
            sent=count,
            work=0,
            finished=done is None,
            unheard=unheard,
            receipts=receipts,
        )
        for id_ in set(expected.ids) - {self.harness.id}:
            self.harness.peers[id_].send_repeatable(progress)

    async def expect_finished(self, expected: ExpectedNegotiation, rule: str = "D6") -> None:
        await self.harness.expect(
            rule,
            "progress with finished",
            Progress,
            lambda p: p.finished and p.view == expected.view,
        )

    async def conclude(self, expected: ExpectedNegotiation, *, complete: bool = True) -> None:
        await self.expect_finished(expected)
        self.report(expected)
        await steps.commit(self.harness, expected)
        await self.harness.expect_result("C3", {"complete": complete}, 0 if complete else 3)
        if complete:
            self.check_copy()

    def check_copy(self) -> None:
        for name, content in self.folder.contents.items():
            if not (path := self.copy / name).is_file() or path.read_bytes() != content:
                raise BrokenRuleError("D6", f"{name} as in the manifest", "other bytes, or no file")
