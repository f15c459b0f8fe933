import json
import os

import pytest

from mergecast.agents import describe
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.layout import Layout
from support.folders import make_folder, noise
from support.programs import ROOT

STORED = ROOT / "tests/data/manifest-v1.json"
HASH = "0" * 64


def document(*paths, size=0, sha256=(), **fields):
    files = [{"path": path, "size": size, "sha256": sha256} for path in paths]
    whole = {"version": 1, "piece_size": 64, "folders": [], "files": files, **fields}
    return json.dumps(whole).encode()


def test_a_stored_manifest_keeps_its_digest_and_its_packets():
    manifest = Manifest.from_bytes(STORED.read_bytes())
    assert manifest.digest == "2a54747187dc363e36f16c57f7d851c7a2ed9b2b912bbad02ca8891076780df0"
    assert Manifest.from_bytes(manifest.to_bytes()) == manifest
    packets = [[(each.file, each.offset) for each in packet] for packet in Layout(manifest).packets]
    assert packets == [[(1, 0)], [(1, 64)], [(0, 0), (3, 0)], [(0, 0)], [(3, 0)]]


def test_describing_still_gives_the_stored_manifest(tmp_path):
    entries = {
        "café menu.txt": b"soup\n",
        "data/table.bin": bytes(range(100)),
        "empty.txt": b"",
        "run.sh": (b"#!/bin/sh\n", 0o755),
        "spare": None,
    }
    described = describe(make_folder(tmp_path, entries), piece_size=64)
    assert described == Manifest.from_bytes(STORED.read_bytes())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (document("/absolute"), "is absolute"),
        (document("C:/file"), "is absolute"),
        (document("../up"), "'..'"),
        (document("a//b"), "empty part"),
        (document(""), "empty part"),
        (document("a\\b"), "backslash"),
        (document("a\0"), "NUL"),
        (document(".Mergecast"), "kept for backups"),
        (document("x" * 256), "more than 255 bytes"),
        (document("a/" * 64 + "b"), "deeper than"),
        (document(folders=[".."]), "'..'"),
        (document("a", "a"), "collide"),
        (document("a", "A"), "collide"),
        (document("\xe9", "e\u0301"), "collide"),
        (document("a", folders=["a"]), "collide"),
        (document("a", "a/b"), "no listed folder"),
        (document("a", size=-1), "size"),
        (document("a", size=10**30), "size"),
        (document("a", size=10**9, sha256=[HASH]), "does not fit its size"),
        (document("a", size=1, sha256=["xyz"]), "sha256"),
        (document(piece_size=0), "piece_size"),
        (document(piece_size=1 << 40), "piece_size"),
        (document(version=3, files="elsewhere"), "format version 3"),
        (b"[" * 1000, "Invalid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_manifest_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError) as refusal:
        Manifest.from_bytes(data)
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    "data",
    [document("a", sha256=[0] * 9), document(folders=[0] * 9), document(files=[0] * 9)],
    ids=["hashes", "folders", "files"],
)
def test_many_bad_items_do_not_pile_up_errors(data):
    with pytest.raises(ValueError, match=r"^1 validation error"):
        Manifest.model_validate_json(data)


def test_links_backups_and_the_manifest_itself_are_left_out(cli, tmp_path):
    make_folder(tmp_path, {"file": b"1", ".mergecast/old": b"2"})
    (tmp_path / "link").symlink_to("file")
    os.mkfifo(tmp_path / "pipe")
    first, second = (cli("manifest", tmp_path, "-o", tmp_path / "m", "--json") for _ in range(2))
    assert first.json == second.json
    assert first.json["files"] == 1
    assert "skipped link, a link; --manifest-version 2 keeps links" in first.err
    assert "skipped pipe" in first.err


@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_a_manifest_on_standard_output_stands_alone(cli, tmp_path, output):
    run = cli("manifest", make_folder(tmp_path, {"file": b"1"}), "-o", output)
    assert Manifest.from_bytes(run.out.encode()).digest in run.err


@pytest.mark.parametrize(
    ("folder", "output", "cause"),
    [
        ("absent", "m", "No such file"),
        ("loop", "m", "symbolic links"),
        ("good", "loop", "symbolic links"),
        ("good", "absent/m", "No such file"),
        ("good", "good", "Is a directory"),
        ("good", "good/file", "is not overwritten"),
    ],
)
def test_a_wrong_path_is_named_before_any_hashing(cli, tmp_path, folder, output, cause):
    make_folder(tmp_path, {"good/file": noise(10)})
    (tmp_path / "loop").symlink_to("loop")
    run = cli("manifest", tmp_path / folder, "-o", tmp_path / output)
    assert (run.code, run.out) == (2, "")
    assert cause in run.err
    assert (tmp_path / "good/file").stat().st_size == 10
