import os
import random
import shutil
import signal
from pathlib import Path

import pytest

from support.release import RELEASES, changed_values, contents, released, why_unavailable

PIECE = 64 * 1024
DYING = Path(__file__).with_name("programs") / "dying.py"


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    """Each release in turn, unless the test is marked with `against`."""
    if reason := why_unavailable(request.param):
        pytest.skip(reason)
    return released(request.param)


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    for name in list(os.environ):
        if name.startswith("MERGECAST_") and not name.startswith("MERGECAST_TEST_"):
            monkeypatch.delenv(name)


@pytest.fixture
def original(tmp_path):
    """A folder with every kind of entry that a manifest describes."""
    folder, chance = tmp_path / "original", random.Random(1)
    sizes = {"big.bin": 48 * PIECE + 17, "exact.bin": PIECE, "empty": 0, "bin/run": 10}
    sizes |= {"Zoë/日本 語.txt": 300, 'a "quoted" name': 5, "bin-old": PIECE - 1}
    sizes |= {f"small/{number}": 5000 + number for number in range(20)}
    for name, size in sizes.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(chance.randbytes(size))
    (folder / "bin" / "run").chmod(0o755)
    (folder / "hollow" / "inside").mkdir(parents=True)
    return folder


@pytest.fixture
def released_manifest(release, launch, original, tmp_path):
    """Has the release describe the original. Returns the file and its digest."""

    def make(*options):
        path = tmp_path / "released.manifest"
        made = launch("manifest", original, "-o", path, "--json", *options, command=release.command)
        return path, made.result()["digest"]

    return make


@pytest.fixture
def outdated_copy(original):
    """Makes a copy that needs every kind of change which both manifest versions can describe."""

    def make(name="copy"):
        copy = shutil.copytree(original, original.with_name(name))
        with (copy / "big.bin").open("r+b") as file:
            file.seek(PIECE)
            file.write(random.Random(2).randbytes(20 * PIECE))
            file.truncate(40 * PIECE + 5)
        with (copy / "bin-old").open("ab") as file:
            file.write(b"a tail that has to go")
        (copy / "small/3").write_text("an earlier version")
        (copy / "bin/run").chmod(0o644)
        shutil.rmtree(copy / "Zoë")
        return copy

    return make


@pytest.fixture
def kill_at_change(release, launch):
    """Runs a command of the release, which is killed at its first change to the given file."""

    def run(file, *words):
        launch(DYING, file, *words, command=release.python).finish(-signal.SIGKILL)

    return run


@pytest.fixture
def repair(launch, mosquitto, original):
    def run(install, manifest, copy, *options):
        shared = ["agent", "--broker", mosquitto, "--swarm", "stored", "--expect", 2, "--json"]
        shared += ["--manifest", manifest]
        whole = launch(*shared, "--id", "whole", "--dir", original, command=install.command)
        words = [*shared, "--id", "copy", "--dir", copy, *options]
        result = launch(*words, command=install.command).result()
        whole.finish()
        assert contents(copy) == contents(original)
        return result

    return run


@pytest.fixture
def dry_run(release, launch, cli):
    """What the release would do to a folder, which today's agent must see the same way."""

    def run(manifest, folder):
        words = ["agent", "--manifest", manifest, "--dir", folder, "--dry-run", "--json"]
        then = launch(*words, command=release.command).result()
        assert not changed_values(then, cli(*words).json)
        return then

    return run
