"""The package's agent and the one written from the specification alone pull from each other."""

import sys
from pathlib import Path

import pytest

from support.folders import contents, make_folder, noise, spoil
from support.programs import MERGECAST

PIECE, PIECES = 256, 600
OURS = [*MERGECAST, "agent"]
SECOND = [sys.executable, str(Path(__file__).with_name("second_agent.py"))]
FILES = {"large": noise(PIECES * PIECE - 7), "a": noise(40, 1), "b": noise(50, 2), "empty": b""}


@pytest.fixture
def repair(cli, launch, mosquitto, tmp_path):
    """Each member has a command, its spoiled pieces and a lost file. Returns their results."""
    source, manifest = make_folder(tmp_path / "source", FILES), tmp_path / "manifest.json"
    assert cli("manifest", source, "--piece-size", PIECE, "-o", manifest).code == 0

    def run(members, *shared):
        programs = {}
        for name, (command, spoiled, lost) in members.items():
            folder = make_folder(tmp_path / name, {k: v for k, v in FILES.items() if k != lost})
            for piece in spoiled:
                spoil(folder / "large", piece * PIECE)
            options = ["--broker", mosquitto, "--swarm", "pulls", "--id", name, "--json"]
            options += ["--manifest", manifest, "--dir", folder, "--expect", len(members)]
            programs[name] = launch(*options, *shared, command=command)
        results = {name: program.result() for name, program in programs.items()}
        for name in members:
            assert contents(tmp_path / name) == contents(source), name
        return results

    return run


@pytest.mark.parametrize("has_key", [False, True], ids=["no key", "with a key"])
def test_each_pulls_from_the_other(repair, tmp_path, has_key):
    """Each lacks more than one request can hold. Nobody has the pack, so singles travel too."""
    (key := tmp_path / "key").write_bytes(b"0123456789abcdef" * 4)
    key.chmod(0o600)
    members = {
        "ours": (OURS, range(0, PIECES, 2), "a"),
        "second": (SECOND, range(1, PIECES, 2), "b"),
    }
    ours = repair(members, "--via", "direct", *["--key-file", key] * has_key)["ours"]

    assert ours["via"] == "direct"
    # Whoever gets its single first offers the pack, which the other may then ask for as well.
    assert {ours["pieces_pulled"], ours["pieces_served"]} <= {PIECES // 2 + 1, PIECES // 2 + 2}


def test_a_member_without_the_feature_waits_for_pulls_and_gets_the_rest_by_a_plan(repair):
    members = {
        "ours": ([*OURS, "--via", "direct"], range(20), None),
        "second": ([*SECOND, "--via", "direct"], [], None),
        "without": (SECOND, range(20, 30), None),
    }
    ours = repair(members)["ours"]

    assert (ours["pieces_pulled"], ours["lost_members"]) == (20, [])
