import json
import os
import pickle
import resource

import pytest
from pydantic import ValidationError

from mergecast.agents import describe
from mergecast.file_readers.manifests import read_manifest
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.limits import MAX_ENTRIES, MAX_PACKETS
from support.folders import make_folder, noise
from support.programs import ROOT

STORED = ROOT / "tests/data/manifest-v1.json"
HASH = "0" * 64
MIB = 1024 * 1024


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


@pytest.mark.parametrize(
    ("before", "repeated", "after", "cause"),
    [
        ('"files":[', "{},", "{}]", "at most 170000 items"),
        ('"folders":[', '"",', '""]', "at most 170000 items"),
        ('"files":[{"sha256":[', '"",', '""]}]', "262,144 hashes and 1 MiB"),
        ('"files":[{"unknown":[', "[],", "0]}]", "262,144 hashes and 1 MiB"),
        ('"files":[{"size":0,"sha256":[],"path":"', "ab/", '😀"}]', "1 MiB"),
        ('"unknown":{"a":[', "0,", "0]}", "limit of 1 MiB"),
        ("", '"files":{},', '"files":[]', "limit of 1 MiB"),
        ("", '"files":[],', '"files":[]', "limit of 1 MiB"),
        ('"unknown":', "[", "", "recursion limit"),
        ('"unknown":[', "[0],", '0],"version":3', "format version 3"),
    ],
    ids=ascii,
)
def test_wasteful_json_is_refused_in_little_memory(
    launch, tmp_path, before, repeated, after, cause
):
    path, waste = tmp_path / "m", repeated * (60 * MIB // len(repeated))
    path.write_bytes(b"%b,%b}" % (document()[:-1], "".join([before, waste, after]).encode()))
    program = launch(
        *("agent", "--manifest", path, "--dir", tmp_path / "copy", "--dry-run"),
        env={"OPENBLAS_NUM_THREADS": "1"},  # It reserves address space for each core.
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (768 * MIB, 768 * MIB)),
    )
    (line,) = program.finish(2).stderr.splitlines()
    assert cause in line
    path.unlink()


def test_the_most_entries_and_the_most_pieces_are_within_the_limits():
    folders = [f"{number}],{{" for number in range(MAX_ENTRIES)]
    data = document("a", size=64 * MAX_PACKETS, sha256=[HASH] * MAX_PACKETS, folders=folders)
    spaced = json.dumps(json.loads(data), indent=8).encode()
    assert Manifest.from_bytes(spaced) == Manifest.model_validate_json(data)


def test_long_unknown_fields_are_ignored():
    file = {"path": "a", "size": 0, "sha256": [], "note": "[" * 10**6}
    data = document(files=[file], note='"' * 500_000, links=[{"a": [1]}] * 300_000)
    assert Manifest.from_bytes(data) == Manifest.from_bytes(document("a"))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data[:-1000],
        lambda data: data.replace(b'"9000"', b'"9000'),
        lambda data: data.replace(b'"9000"', b"9000"),
    ],
    ids=["cut short", "lost quote", "wrong type"],
)
def test_a_fault_in_a_long_manifest_is_named_with_its_place(change):
    data = change(document(*map(str, range(50_000))).replace(b"}, ", b"},\n"))
    with pytest.raises(InputError, match=r"line \d{4,} column|files\.9000\.path") as refusal:
        Manifest.from_bytes(data)
    with pytest.raises(ValidationError) as whole:
        Manifest.model_validate_json(data)
    assert whole.value.errors()[0]["msg"] in str(refusal.value)


def test_a_manifest_is_a_value():
    manifest = Manifest.from_bytes(STORED.read_bytes())
    copies = [Manifest(**manifest.model_dump()), pickle.loads(pickle.dumps(manifest))]
    assert {manifest, *copies} == {manifest}
    first = manifest.files[0]
    assert type(first)(**first.model_dump()) == first != first.model_copy(update={"size": 1})
    assert first.model_dump_json().encode() in manifest.to_bytes()
    with pytest.raises(AttributeError):
        first.size = 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_long_file_is_read_in_any_form_of_unicode(tmp_path, encoding):
    data = document(*(f"{'😀' * 60}{number}" for number in range(9000)))
    text = json.dumps(json.loads(data), ensure_ascii=False)
    (tmp_path / "m").write_bytes(text.encode(encoding))
    assert read_manifest(str(tmp_path / "m")) == Manifest.from_bytes(data)


def test_a_byte_that_is_not_text_is_found_in_a_long_file(tmp_path):
    (tmp_path / "m").write_bytes("é\n".encode() * MIB + b"\xff\n")
    with pytest.raises(InputError, match=f"line {MIB + 1} is not UTF-8"):
        read_manifest(str(tmp_path / "m"))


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
