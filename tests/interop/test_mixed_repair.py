"""The package's agents and those written from the specification alone repair a folder together."""

import asyncio
import json
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from interop.from_spec.encryption import body_of
from interop.from_spec.frames import CHUNK, CODED, MANIFEST_PART
from interop.from_spec.manifests import manifest_digest
from interop.from_spec.tags import untagged

from mergecast.broker.connection import connect
from support.folders import contents, make_folder, noise, spoil
from support.programs import MERGECAST

HERE, KEY, PIECE = Path(__file__).parent, b"0123456789abcdef" * 4, 256
OURS = [*MERGECAST, "agent"]
SECOND = [sys.executable, str(HERE / "second_agent.py")]
SPOILER = [sys.executable, str(HERE / "faulty_agents.py"), "spoils_its_rows"]

# There are enough pieces for several generations, and enough hashes for several manifest parts.
LARGE_PIECES, DAMAGED_PIECES = 2000, 300
FILES = {
    "large": noise(LARGE_PIECES * PIECE - 7),
    "bin/run": (noise(PIECE + 1, 1), 0o755),
    "empty": b"",
    "hollow": None,
    **{f"é/{n}": noise(40 + n, n) for n in range(6)},
}


class Swarm:
    """Each agent has a copy with its own damage, and everything that they publish is kept."""

    def __init__(self, cli, launch, broker, root):
        self.launch, self.broker, self.root = launch, broker, root
        self.manifest, self.wire = root / "manifest.json", []
        self.encrypts = False
        make_folder(root / "source", FILES)
        assert (
            cli("manifest", root / "source", "--piece-size", PIECE, "-o", self.manifest).code == 0
        )
        (root / "key").write_bytes(KEY + b"\n")

    def damaged_copy(self, name, share, shares):
        """Nobody has the first pack whole, so its files travel as singles."""
        make_folder(folder := self.root / name, FILES)
        for piece in range(share, DAMAGED_PIECES, shares):
            spoil(folder / "large", piece * PIECE)
        (folder / f"é/{share}").unlink()
        (folder / ["empty", "bin/run", "é/5"][share]).unlink()
        return folder

    @asynccontextmanager
    async def overheard(self):
        def keep(topic, data, _retained):
            body = (
                body_of(KEY, "mixed", topic, data) if self.encrypts else untagged(KEY, topic, data)
            )
            self.wire += [(topic.split("/")[3:], body)] if data else []

        async with connect(self.broker, keep) as connection:
            await connection.subscribe(["mergecast/v1/mixed/#"])
            yield

    async def repair(self, commands, has_manifest):
        digest, programs = manifest_digest(json.loads(self.manifest.read_bytes())), []
        async with self.overheard():
            for share, (name, command) in enumerate(commands.items()):
                options = [
                    *("--broker", f"mqtt://{self.broker.host}:{self.broker.port}"),
                    *("--swarm", "mixed", "--id", name, "--expect", len(commands), "--json"),
                    *("--manifest", self.manifest if name in has_manifest else digest),
                    *("--dir", self.damaged_copy(name, share, len(commands))),
                    *("--key-file", self.root / "key"),
                    *["--encrypt"] * self.encrypts,
                ]
                programs.append(self.launch(*options, command=command))
            for program in programs:
                assert (await asyncio.to_thread(program.result))["complete"]
        for name in commands:
            assert contents(self.root / name) == contents(self.root / "source"), name
        assert all(payload for _, payload in self.wire), "a tag is wrong"
        assert self.messages("reject") == []

    def messages(self, kind):
        said = [(topic[1], json.loads(data)) for topic, data in self.wire if topic[0] == "agent"]
        return [(name, message) for name, message in said if message["type"] == kind]

    def frame_kinds(self):
        return {data[1] for topic, data in self.wire if topic[0] != "agent"}


@pytest.fixture
def swarm(cli, launch, mosquitto, tmp_path):
    return Swarm(cli, launch, mosquitto, tmp_path)


@pytest.mark.parametrize(
    ("holder", "options", "kind"), [("ours", [], CHUNK), ("second", ["--features"], CODED)]
)
async def test_each_fetches_the_others_manifest_and_decodes_its_rows(swarm, holder, options, kind):
    swarm.encrypts = kind == CHUNK
    commands = {"ours": OURS, "second": SECOND + options, "second-too": SECOND + options}
    await swarm.repair(commands, has_manifest=[holder])

    assert any(m["id"] == holder and m["offset"] for _, m in swarm.messages("fetch"))
    assert {name for name, _ in swarm.messages("fetch")} == commands.keys() - {holder}
    assert min(m["generations"] for _, m in swarm.messages("progress")) >= 3
    plans = {move["generation"] for _, m in swarm.messages("moves") for move in m["moves"]}
    assert (plans == {0, 1}) == (not options), "only under `sparse` is each run one plan"
    assert swarm.frame_kinds() == {MANIFEST_PART, kind}
    assert swarm.messages("want") == [], "the rows alone must be enough"


async def test_each_takes_the_others_top_ups_when_rows_are_wrong(swarm):
    commands = {"ours": OURS, "second": SECOND, "spoiler": SPOILER}
    await swarm.repair(commands, has_manifest=commands)

    seats, wants = list(commands), swarm.messages("want")
    asked = {(name, seats[wish["seat"]]) for name, want in wants for wish in want["packets"]}
    assert asked >= {("ours", "second"), ("second", "ours")}
