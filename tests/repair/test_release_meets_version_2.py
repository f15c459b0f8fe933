"""A released agent cannot read a manifest of version 2. It says so, and does no harm."""

import pytest

from mergecast.agents import describe, samples
from support.folders import fingerprint, make_folder, noise
from support.release import released, why_unavailable


@pytest.fixture
def release():
    if reason := why_unavailable():
        pytest.skip(reason)
    return released().command


@pytest.fixture
def manifest(tmp_path):
    described = describe(make_folder(tmp_path / "whole", {"file": noise(100_000)}), version=2)
    (tmp_path / "manifest").write_bytes(described.to_bytes())
    make_folder(tmp_path / "old", {"file": b"last week's"})
    return described


@pytest.fixture
def agent(launch, mosquitto, tmp_path):
    def start(id_, manifest, **options):
        words = ["--broker", mosquitto, "--swarm", "s", "--expect", 2, "--id", id_]
        return launch("agent", *words, "--manifest", manifest, "--dir", tmp_path / id_, **options)

    return start


@pytest.mark.usefixtures("manifest")
def test_as_a_file(release, agent, tmp_path):
    before = fingerprint(tmp_path / "old")
    old = agent("old", tmp_path / "manifest", command=release).finish(code=2)
    assert "format version 2" in old.stderr
    assert fingerprint(tmp_path / "old") == before


def test_by_its_digest(release, agent, manifest, tmp_path):
    before = fingerprint(tmp_path / "old")
    holder = agent("whole", tmp_path / "manifest")
    old = agent("old", manifest.digest, command=release).finish(code=1, timeout=40)
    assert "format version 2" in old.stderr
    assert fingerprint(tmp_path / "old") == before

    agent("new", manifest.digest).finish()
    holder.finish()
    assert not samples.differing_files(manifest, tmp_path / "whole", tmp_path / "new")
