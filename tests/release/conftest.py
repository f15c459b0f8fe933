import os
import random

import pytest

from support.release import released, why_unavailable

PIECE = 64 * 1024


@pytest.fixture(scope="session")
def release():
    if reason := why_unavailable():
        pytest.skip(reason)
    return released()


@pytest.fixture(autouse=True)
def _no_options_from_the_environment(monkeypatch):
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
