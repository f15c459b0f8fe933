"""What is none of a share's business: other shares, mounts, private files and other names."""

import os
import shutil
import stat

import pytest

from support.folders import contents, differences, fingerprint, make_folder, noise, spoil


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_guests_get_nothing_of_a_share_that_was_joined_further_down(shared, share, join, tmp_path):
    home = make_folder(tmp_path / "home", {"photos/diary.txt": b"pruned", "todo.txt": b"public"})
    join(shared, home / "photos", "--prune")
    assert (home / "photos/.mergecast/ticket-v1").exists()

    join(share(home), tmp_path / "guest")
    photos = {f"photos/{name}" for name in contents(shared.folder)}
    assert set(contents(tmp_path / "guest")) == {"todo.txt", "photos", *photos}


@pytest.mark.parametrize("version", [1, 2])
def test_no_manifest_lists_a_mergecast_folder(manifest_of, tmp_path, version):
    entries = {"a/.mergecast/secret": b"1", "a/b/c/.mergecast/d/secret": b"2"}
    folder = make_folder(tmp_path / "home", {**entries, "a/.mergecast-notes": b"listed"})
    text = manifest_of(folder, version).read_text()
    assert "secret" not in text
    assert text.count(".mergecast") == text.count(".mergecast-notes") == 1


def test_a_mergecast_folder_is_pruned_at_no_depth(shared, join, copy):
    kept = {"docs/.mergecast/ticket-v1": b"1", "old/photos/.mergecast/backup-v2/run/journal": b"2"}
    make_folder(copy, {**kept, "old/junk": b"3", "old/photos/junk": b"4"})
    join(shared, copy, "--prune")
    files = {name: entry[0] for name, entry in contents(copy).items() if entry}
    assert {name: files[name] for name in files.keys() - contents(shared.folder).keys()} == kept


def test_a_folder_that_holds_a_mergecast_folder_is_not_displaced(shared, join, copy):
    make_folder(copy, {"a.bin/photos/.mergecast/ticket-v1": b"secret"})
    assert list(join(shared, copy, "--json", code=1).json["problems"]) == ["a.bin"]
    assert (copy / "a.bin/photos/.mergecast/ticket-v1").read_bytes() == b"secret"
    assert contents(copy / "docs") == contents(shared.folder / "docs")


@pytest.fixture
def mount(mounts, tmp_path):
    """Mounts something that holds the user's data. A bind mount has the device of its parent."""

    def make(kind, point):
        if kind == "tmpfs":
            return make_folder(mounts.tmpfs(point), {"inner/precious": b"mine"})
        outside = make_folder(tmp_path / "outside", {"inner/precious": b"mine"})
        return mounts.bind(outside if kind == "folder" else outside / "inner/precious", point)

    return make


@pytest.mark.parametrize(
    ("kind", "place"),
    [
        ("folder", "old/mounted"),
        ("folder", "my disk"),
        ("file", "old things/a file"),
        ("file", "docs/mounted"),
        ("tmpfs", "old things/far down/my disk"),
    ],
)
def test_pruning_goes_around_a_mount(shared, mounts, mount, inside, copy, kind, place):
    junk = [copy / "junk", (copy / place).with_name("junk beside it")]
    make_folder(copy, {path.relative_to(copy): b"junk" for path in junk})
    mounted = mount(kind, copy / place)
    before = fingerprint(mounted)

    inside.join(shared, copy, "--prune")
    assert mounts.points_under(copy) == [copy / place]
    assert fingerprint(mounted) == before
    assert not any(path.exists() for path in junk)


@pytest.mark.parametrize("kind", ["folder", "file", "tmpfs"])
def test_a_folder_that_holds_a_mount_is_not_displaced(shared, mounts, mount, inside, copy, kind):
    point = copy / "a.bin/far down/mounted here"
    mounted = mount(kind, point)
    before = fingerprint(mounted)

    assert list(inside.join(shared, copy, "--json", code=1).result(1)["problems"]) == ["a.bin"]
    assert mounts.points_under(copy) == [point]
    assert fingerprint(mounted) == before
    assert contents(copy / "docs") == contents(shared.folder / "docs")


@pytest.mark.parametrize("kind", ["folder", "tmpfs"])
def test_a_mount_at_a_listed_folder_is_repaired_and_not_pruned(
    shared, mounts, mount, inside, copy, kind
):
    docs = mount(kind, copy / "docs")
    own = contents(docs)
    old = contents(make_folder(docs, {"b.bin": noise(250_000, 9), "c.txt": b"older"}))

    inside.join(shared, copy, "--prune")
    assert mounts.points_under(copy) == [copy / "docs"]
    assert contents(docs) == {**own, **contents(shared.folder / "docs")}
    inside.undo(copy)
    assert contents(docs) == old


@pytest.mark.parametrize("closed", [["."], ["docs"], [".", "docs"]], ids="+".join)
def test_a_folder_that_holds_other_things_is_not_opened_wider(shared, join, copy, closed):
    make_folder(copy, {f"{name}/diary.txt": b"private" for name in closed})
    for name in closed:
        (copy / name).chmod(0o700)

    first = join(shared, copy).out
    assert [mode_of(copy / name) for name in closed] == [0o700] * len(closed)
    assert first.count("not opened") == 1
    assert contents(shared.folder).items() <= contents(copy).items()

    assert join(shared, copy, "--json").json["backup"] is None
    assert [mode_of(copy / name) for name in closed] == [0o700] * len(closed)


@pytest.mark.parametrize(
    ("entries", "options"),
    [
        ({"docs": None}, []),
        ({"a.bin": b"older", "docs/c.txt": b"older"}, []),
        ({"diary.txt": b"private", "docs/diary.txt": b"private"}, ["--prune"]),
    ],
    ids=["empty", "wholly listed", "pruned"],
)
def test_a_folder_that_holds_nothing_else_gets_the_listed_mode(
    shared, join, copy, entries, options
):
    for folder in (make_folder(copy, entries), copy / "docs"):
        folder.chmod(0o700)
    assert "not opened" not in join(shared, copy, *options).out
    assert mode_of(copy) == mode_of(copy / "docs") == 0o755


def test_a_wrong_time_does_not_split_hard_links(shared, join, copy, tmp_path):
    shutil.copytree(shared.folder, copy)
    names = {copy / "a.bin": tmp_path / "large", copy / "docs/c.txt": tmp_path / "small"}
    for listed, other in names.items():
        other.hardlink_to(listed)
        os.utime(listed, (1_000_000, 1_000_000))

    join(shared, copy)
    assert all(listed.samefile(other) for listed, other in names.items())
    assert not differences(shared.folder, copy)


def test_hard_links_that_want_different_times_stay_one_file(
    make_source, share, join, users_part, copy, tmp_path
):
    source = make_source(tmp_path / "source", dict.fromkeys(["one", "two"], noise(200_000)))
    os.utime(source / "two", (1_600_000_000, 1_600_000_000))
    (make_folder(copy, {"one": noise(200_000)}) / "two").hardlink_to(copy / "one")
    shared, inode = share(source), (copy / "one").stat().st_ino

    join(shared, copy)
    assert [(copy / name).stat().st_ino for name in ("one", "two")] == [inode, inode]
    before = users_part(copy)
    assert join(shared, copy, "--json").json["backup"] is None
    assert users_part(copy) == before


def test_new_data_never_reaches_a_file_s_other_names(shared, join, copy, tmp_path):
    spoil(shutil.copytree(shared.folder, copy) / "a.bin")
    (tmp_path / "snapshot").hardlink_to(copy / "a.bin")
    old = (copy / "a.bin").read_bytes()
    join(shared, copy)
    assert contents(copy) == contents(shared.folder)
    assert (tmp_path / "snapshot").read_bytes() == old
