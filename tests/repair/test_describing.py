"""What `describe` makes of real folders: version 2, exclusions, and paths that cannot be read."""

import errno
import os
import subprocess

import pytest
from blake3 import blake3

from mergecast.agents import Hashed, Notice, describe, samples
from mergecast.agents.disk.fs import File
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.protocol import InputError, Manifest
from support.folders import make_folder, noise

LATIN_1 = os.fsdecode(b"caf\xe9 100%")


@pytest.fixture
def odd(tmp_path):
    """A folder that version 1 cannot describe."""
    entries = {
        "key": (b"secret", 0o600),
        "Key": (noise(70_000), 0o4755),
        "a\\b": b"",
        LATIN_1: b"1",
    }
    folder = make_folder(tmp_path / "odd", entries | {"locked/copy": noise(70_000), "shared": None})
    make_folder(tmp_path, {"outside/file": (b"not ours", 0o444)})
    links = {"loop": "loop", "dangling": f"{LATIN_1}/", "locked/out": tmp_path / "outside"}
    for name, target in links.items():
        (folder / name).symlink_to(target)
    os.utime(folder / "key", ns=(0, -1))
    (folder / "locked").chmod(0o555)
    (folder / "shared").chmod(0o3777)
    return folder


def test_version_2_keeps_links_modes_times_and_any_name(cli, odd, tmp_path):
    run = cli("manifest", odd, "-o", tmp_path / "m", "--manifest-version", 2, "--json")
    manifest = Manifest.from_bytes((tmp_path / "m").read_bytes())
    assert (manifest.digest, manifest.piece_size) == (run.json["digest"], 65536)
    files = {file.path: file for file in manifest.files}
    assert [*files] == ["Key", "a\\b", LATIN_1, "key", "locked/copy"]
    assert (files["key"].mode, files["Key"].mode) == (0o600, 0o755)
    assert files["key"].mtime == (-1, 999_999_999)
    assert files["key"].hashes == (blake3(b"secret").hexdigest(),)
    assert {each.path: each.mode for each in manifest.folders} == {
        "locked": 0o555,
        "shared": 0o1777,
    }
    assert {link.path: link.target for link in manifest.links} == {
        "dangling": f"{LATIN_1}/",
        "locked/out": str(tmp_path / "outside"),
        "loop": "loop",
    }
    assert manifest.top.mtime_ns == odd.stat().st_mtime_ns


@pytest.mark.parametrize("names", [["a", "A"], ["a\\b"], [LATIN_1], ["d/" * 64 + "f"]])
def test_version_1_points_to_version_2_when_it_refuses(tmp_path, names):
    make_folder(tmp_path, dict.fromkeys(names, b"1"))
    events = []
    with pytest.raises(InputError, match="--manifest-version 2"):
        describe(tmp_path, on_event=events.append)
    assert not events, "it is refused before any hashing"


def test_version_1_gives_no_advice_that_would_not_help(tmp_path):
    with pytest.raises(InputError, match=r"kept for backups$"):
        describe(make_folder(tmp_path, {".MERGECAST": b""}))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--manifest-version", 3], "version 1 or 2"),
        (["--piece-size", "2MiB"], "with --manifest-version 2"),
        (["--piece-size", "0"], "a piece has 64"),
        (["--piece-size", "9MiB", "--manifest-version", 2], "8,388,608"),
        (["--exclude", "a\\"], "not a pattern"),
        (["--exclude", "[[:digit:]]"], "not supported"),
        (["--exclude", "**/a/" * 4], "more than 3 times"),
        (["--exclude", "a" * 1025, "--manifest-version", 2], "at most 1024"),
    ],
)
def test_bad_options(cli, tmp_path, options, cause):
    run = cli("manifest", make_folder(tmp_path, {"file": b"1"}), "-o", "-", *options)
    assert (run.code, run.out) == (2, "")
    assert cause in run.err
    assert "hashing" not in run.err


@pytest.mark.parametrize("version", [1, 2])
def test_holes_are_not_read_and_hash_as_zeros_do(tmp_path, version, monkeypatch):
    size, data = (1 << 20) + 5, {70_000: b"x", 131_072: noise(65_537), 900_000: b"y"}
    dense = bytearray(size)
    with (make_folder(tmp_path / "sparse", {}) / "file").open("wb") as file:
        for offset, content in data.items():
            os.pwrite(file.fileno(), content, offset)
            dense[offset : offset + len(content)] = content
        file.truncate(size)
    make_folder(tmp_path / "dense", {"file": dense})
    hashes = [describe(tmp_path / n, version=version).files[0].hashes for n in ("sparse", "dense")]
    assert hashes[0] == hashes[1]
    read, plain = [], File.read
    monkeypatch.setattr(File, "read", lambda *a: read.append(a[1] // 65536) or plain(*a))
    describe(tmp_path / "sparse", version=version)
    assert read == [1, 2, 3, 13]


def test_a_large_folder_gets_larger_pieces(tmp_path):
    with (tmp_path / "image").open("wb") as file:
        file.truncate(20 << 30)
    manifest = describe(tmp_path, version=2)
    assert (manifest.piece_size, set(manifest.files[0].hashes)) == (1 << 20, {""})
    with pytest.raises(InputError, match=r"over the limit.*--manifest-version 2"):
        describe(tmp_path)


def test_every_unreadable_path_is_named(tmp_path, monkeypatch):
    names = [f"bad {number}" for number in range(10)]
    make_folder(tmp_path, dict.fromkeys([*names, "bad folder/file", "good"], b"1"))

    def failing(call):
        def unless_bad(path, flags, *arguments, **options):
            if os.fsdecode(path).rpartition("/")[2].startswith("bad "):
                code = errno.EACCES if flags & os.O_DIRECTORY else errno.EIO
                raise OSError(code, os.strerror(code))
            return call(path, flags, *arguments, **options)

        return unless_bad

    events = []
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", failing(os.open))
        with pytest.raises(InputError, match=r"bad folder \(Permission denied\), .* and 3 more"):
            describe(tmp_path, on_event=events.append)
        assert len(describe(tmp_path, exclude=["bad*"]).files) == 1
    assert [each.text for each in events if isinstance(each, Notice)] == [
        f"cannot read {tmp_path}/bad folder: Permission denied",
        *(f"cannot read {tmp_path}/{name}: Input/output error" for name in names),
    ]


@pytest.mark.parametrize("change", ["grows", "becomes a link", "becomes a pipe"])
def test_a_file_that_changes_after_it_was_listed_is_not_described(tmp_path, change):
    make_folder(tmp_path, {"a": noise(128 * 64), "b": b"1"})
    later = tmp_path / "b"

    def meddle(event):
        if event == Hashed(128, 129):
            later.unlink()
            if change == "grows":
                later.write_bytes(b"12")
            elif change == "becomes a link":
                later.symlink_to("a")
            else:
                os.mkfifo(later)

    with pytest.raises(InputError, match=r"cannot read .*/b \("):
        describe(tmp_path, version=2, piece_size=64, on_event=meddle)


@pytest.mark.parametrize("version", [1, 2])
def test_excluded_paths_are_left_out_and_version_2_records_the_patterns(cli, tmp_path, version):
    make_folder(tmp_path, dict.fromkeys(["a.log", "keep.log", "cache/a\\b", "d/cache"], b"1"))
    patterns = ("*.log", "!keep.log", "cache/")
    options = [word for pattern in patterns for word in ("--exclude", pattern)]
    run = cli("manifest", tmp_path, "-o", "-", "--manifest-version", version, *options)
    manifest = Manifest.from_bytes(run.out.encode())
    assert [file.path for file in manifest.files] == ["d/cache", "keep.log"]
    assert getattr(manifest, "exclude", None) == (patterns if version == 2 else None)


def test_exclusions_agree_with_git(tmp_path):
    files = ["a/b/c.txt", "a/keep", "a/x.txt", "b", "c/a", "c/b/d", "x.txt", "new\nline/b", "#!"]
    files += ["b\n", "space ", "a\\b", LATIN_1]
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    make_folder(tmp_path, dict.fromkeys(files, b""))
    for patterns in [
        *([each] for each in ["a", "a/", "/b", "b", "b/", "*", "*/", "**/", "/**", "a/**/", "/"]),
        *([each] for each in ["a/**/c.txt", "/*/b", "?.txt", "[a-b]", "#!", "\\#!", "b ", "caf*"]),
        *([each] for each in ["*t*t", "*.*x*", "*a*/*e*", "a*/**/*c*"]),
        *([each] for each in ["a[^b]x.txt", "c[!x]?", "c[+-9]a", "*[^b]a", "?[!]]b*", "[!a]"]),
        ["space\\ ", "a\\\\b"],
        ["a/", "!a/keep"],
        ["a/*", "!a/keep"],
        ["a/**", "!a/keep"],
        ["*.txt", "!a"],
        ["*", "!*/", "!*.txt"],
    ]:
        (tmp_path / ".git/patterns").write_text("\n".join(patterns) + "\n")
        command = ["git", "-C", tmp_path, "ls-files", "-zo", "--exclude-from=.git/patterns"]
        by_git = os.fsdecode(subprocess.check_output(command)).split("\0")[:-1]
        exclusions = Exclusions(patterns)
        kept = [path for path in files if not exclusions.covers(path, is_folder=False)]
        assert sorted(kept) == sorted(by_git), patterns


def test_a_pattern_of_many_stars_does_not_hang():
    exclusions = Exclusions(["*a" * 30 + "*b"])
    assert not exclusions.covers("a" * 255, is_folder=False)
    assert exclusions.covers("a" * 254 + "b", is_folder=False)


def test_made_up_folders_have_one_manifest_whatever_the_umask(tmp_path):
    digests = set()
    for mask in (0o022, 0o077):
        before = os.umask(mask)
        try:
            samples.make_up_folder(tmp_path / str(mask), 100, seed=1)
        finally:
            os.umask(before)
        digests.add(describe(tmp_path / str(mask), version=2).digest)
    assert len(digests) == 1


def test_the_demos_check_sees_links_modes_and_times(odd):
    manifest = describe(odd, version=2)
    assert samples.differing_entries(manifest, odd, odd) == []
    (odd / "loop").unlink()
    (odd / "key").chmod(0o644)
    os.utime(odd / "shared", (1, 1))
    assert samples.differing_entries(manifest, odd, odd) == ["key", "loop", "shared"]


def test_the_demo_takes_a_folder_that_needs_version_2(cli, odd):
    run = cli("demo", "--source", odd, "--agents", 3, "--loss", 0.5, "--exclude", "Key", "--json")
    assert (run.code, run.json["complete"]) == (0, True)
