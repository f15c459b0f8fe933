"""The feature `manifest-2`. The subject fetches the manifest, so one without it can say so."""

import stat
from pathlib import Path

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.repair import PAPER
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import Harness
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.sample_folder import SampleFolderV2
from mergecast.protocol.messages.models import Fetch, Hello, Reject

_FEATURE = "manifest-2"
_CHUNK = 120 * 1024


class RunOfVersion2(RepairRun):
    sample = SampleFolderV2
    folder: SampleFolderV2

    async def give_manifest(self) -> None:
        harness = self.harness
        await harness.expect("D12", "a fetch", Fetch, lambda fetch: fetch.id in harness.peers)
        part = reference.manifest_part(self.folder.digest, self.folder.manifest, 0)
        self.send([part], harness.topics.to(harness.address))
        await harness.expect("F1", "a hello that is ready", Hello, lambda h: h.stage == "ready")

    async def agreed(self) -> ExpectedNegotiation:
        expected = await self.negotiate()
        await self.agree(expected)
        return expected

    def check_contents(self) -> None:
        for name, content in self.folder.contents.items():
            if not (path := self.copy / name).is_file() or path.read_bytes() != content:
                raise BrokenRuleError("F3", f"{name} as in the manifest", "other bytes, or no file")

    def check_entries(self) -> None:
        folder = self.folder
        wanted = {name: f"a link to {target}" for name, target in folder.LINKS.items()}
        for name in (folder.FOLDER, *folder.contents):
            kind = stat.S_IFDIR if name == folder.FOLDER else stat.S_IFREG
            wanted[name] = stat.filemode(kind | folder.mode(name))
        for name, state in wanted.items():
            if (found := _state(self.copy / name)) != (listed := f"{state} at {folder.SECONDS}"):
                raise BrokenRuleError("F4", f"{name}: {listed}", found)


def _state(path: Path) -> str:
    try:
        status = path.lstat()
    except OSError as error:
        return str(error.strerror)
    mode = stat.filemode(status.st_mode & ~stat.S_ISGID)  # A folder may inherit that bit.
    kind = f"a link to {path.readlink()}" if path.is_symlink() else mode
    return f"{kind} at {status.st_mtime_ns // 10**9}"


@case("repair.manifest-2.sender", "F1 F2 F3 F4", "1")
@case("repair.manifest-2.listener", "F1 F3 F4", "4")
async def exchange(harness: Harness) -> None:
    """The folder has repeats, zeros, links, modes and times. None of them travels."""
    repair = RunOfVersion2(harness, 6, small_files=2)
    await repair.start(PAPER, by_digest=True, features=(_FEATURE,))
    await repair.give_manifest()
    await repair.expect_holding("F2", PAPER[harness.id])
    expected = await repair.agreed()
    repair.send(repair.rows(expected, harness.peers))
    await repair.expect_frames("F1", repair.rows(expected, [harness.id]))
    await repair.expect_finished(expected)
    repair.check_contents()
    repair.check_entries()
    await repair.conclude(expected)


@case("repair.manifest-2.links-in-the-way", "F5", "2")
async def links_in_the_way(harness: Harness) -> None:
    """Links out of the folder stand where a file and a folder belong. It may stop, or go on."""
    repair = RunOfVersion2(harness, 2)
    await repair.start({"1": range(2), "2": []}, by_digest=True, features=(_FEATURE,))
    outside = repair.copy.with_name("outside")
    outside.mkdir()
    (outside / "file").write_bytes(b"not part of the folder")
    (repair.copy / repair.folder.REPEATS).unlink()
    (repair.copy / repair.folder.REPEATS).symlink_to(outside / "file")
    (repair.copy / repair.folder.FOLDER).symlink_to(outside)

    def seen() -> str:
        found = [outside, *outside.iterdir()]
        return "; ".join(f"{p.name}: {_state(p)}, changed {p.lstat().st_ctime_ns}" for p in found)

    before = seen()
    try:
        await repair.give_manifest()
        expected = await repair.agreed()
        repair.send(repair.rows(expected, ["1"]))
        await repair.expect_finished(expected)
    except BrokenRuleError:
        if not (harness.subject and harness.subject.exit_code):
            raise
    if seen() != before:
        raise BrokenRuleError("F5", before, seen())


@case("repair.manifest-2.large-pieces", "F6", "2")
async def large_pieces(harness: Harness) -> None:
    """Pieces are just over 1 MiB."""
    repair = RunOfVersion2(harness, 2, piece=(1 << 20) + 1024)
    holdings = {"1": range(2), "2": range(0)}
    await repair.start(holdings, by_digest=True, features=(_FEATURE,), peers_also=("receipts",))
    await repair.give_manifest()
    if "receipts" not in harness.heard(Hello)[-1].features:
        raise BrokenRuleError("F6", "the feature receipts", "a hello without it")
    expected = await repair.agreed()
    rows = map(reference.encode_frame, repair.rows(expected, ["1"]))
    parts = [(row, offset) for row in rows for offset in range(0, len(row), _CHUNK)]
    repair.send(
        reference.chunk(expected.view, 0, number, row, offset, _CHUNK)
        for number, (row, offset) in enumerate(parts, 1)
    )
    await repair.expect_finished(expected, "F6")
    await repair.conclude(expected)


@case("repair.manifest-2.older-agent", "F7")
async def older_agent(harness: Harness) -> None:
    """A peer without the feature asks for the manifest."""
    repair = RunOfVersion2(harness, 6, small_files=2)
    await repair.start(PAPER, by_digest=True, features=(_FEATURE,))
    await repair.give_manifest()
    older = harness.add_peer("5", [], manifest=repair.folder.digest, stage="fetching")
    older.announce()
    older.send(Fetch(id=harness.id, offset=0))
    reject = await harness.expect("F7", "a reject of 5", Reject, lambda sent: sent.id == "5")
    if reject.reason != "stalling" or "2" not in reject.detail or harness.wire.frames:
        wanted = "the reason stalling, a detail that names version 2, and no part"
        raise BrokenRuleError("F7", wanted, reject.model_dump_json())
