"""Version 2 on generated trees and generated damage, with rsync as the judge."""

import os
import random
import shutil
import stat
from contextlib import contextmanager

import pytest

from mergecast.agents import describe
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.dry_run import survey
from support.folders import all_complete, differences, fingerprint, repair_all, repair_from

PIECE = 64
NAMES = ["a", "A", "b", "c", "back\\slash", "é", "e\u0301", "\udcff\udcfe", "new\nline", "%41", "-"]
FILE_MODES, FOLDER_MODES = [0o644, 0o600, 0o755, 0o444, 0o400], [0o755, 0o700, 0o555, 0o1777]


def things(top):
    return sorted(path for path in top.rglob("*") if ".mergecast" not in path.parts)


def free_path(chance, top):
    folders = [top, *(path for path in things(top) if stat.S_ISDIR(path.lstat().st_mode))]
    path = chance.choice(folders) / chance.choice(NAMES)
    while os.path.lexists(path):
        path = path.with_name(f"{path.name}+")
    return path


def data(chance):
    """Few enough different pieces that some repeat, and some zeros."""
    pieces = [random.Random(chance.randrange(40)).randbytes(PIECE) for _ in range(5)]
    whole = b"".join(piece if chance.random() < 0.8 else bytes(PIECE) for piece in pieces)
    return whole[: chance.choice([0, 9, PIECE, 150, 5 * PIECE])]


def make(chance, path, outside):
    if (kind := chance.random()) < 0.55:
        path.write_bytes(data(chance))
    elif kind < 0.8:
        path.mkdir()
    else:
        path.symlink_to(chance.choice([path.name, "..", "a", "no/\udcff", outside, outside / "f"]))


def remove(path):
    shutil.rmtree(path) if stat.S_ISDIR(path.lstat().st_mode) else path.unlink()


def harm(chance, top, outside):
    path = chance.choice(things(top) or [free_path(chance, top)])
    files = [each for each in things(top) if stat.S_ISREG(each.lstat().st_mode)]
    kind = chance.choice(
        ["add", "remove", "replace", "pipe", "move", "swap", "edit", "cut", "twin"]
    )
    if kind == "add" or len(files) < 2:
        make(chance, free_path(chance, top), outside)
    elif kind in ("remove", "replace", "pipe"):
        remove(path)
        if kind != "remove":
            os.mkfifo(path) if kind == "pipe" else make(chance, path, outside)
    elif kind == "move":
        if not (target := free_path(chance, top)).is_relative_to(path):
            path.rename(target)
    elif kind == "swap":
        one, other = chance.sample(files, 2)
        one.rename(top / "swapping"), other.rename(one), (top / "swapping").rename(other)
    elif kind == "twin":
        os.link(chance.choice(files), free_path(chance, top))
    else:
        with chance.choice(files).open("r+b") as file:
            file.seek(chance.randrange(400))
            file.write(data(chance)) if kind == "edit" else file.truncate()


def dress(chance, top, share):
    for path in reversed([top, *things(top)]):
        if chance.random() < share:
            if not path.is_symlink():
                path.chmod(chance.choice(FOLDER_MODES if path.is_dir() else FILE_MODES))
            os.utime(path, ns=(0, chance.randrange(10**18)), follow_symlinks=False)


def generate(seed, parent):
    chance = random.Random(seed)
    source, copy, outside = parent / "source", parent / "copy", parent / "outside"
    source.mkdir(), outside.mkdir(), (outside / "f").write_bytes(b"not ours")
    for _ in range(20):
        make(chance, free_path(chance, source), outside)
    shutil.copytree(source, copy, symlinks=True)
    for _ in range(chance.choice([1, 4, 15])):
        harm(chance, copy, outside)
    dress(chance, source, 0.5), dress(chance, copy, 0.3)
    return source, copy, outside


def folders_that_stayed_closed(source, copy, before):
    """Those that hold something unlisted, and that their listed mode would have opened wider."""
    listed = {path.relative_to(source) for path in [source, *things(source)]}
    unlisted = {path.relative_to(copy) for path in things(copy)} - listed
    closed = []
    for name in listed & {folder for path in unlisted for folder in path.parents}:
        old, wanted, now = (
            before[copy / name][1],
            *((top / name).stat().st_mode for top in (source, copy)),
        )
        assert now & ~old & 0o077 == 0
        assert now & 0o777 == wanted & (old | 0o700) & 0o777
        closed += [name] * (now != wanted)
    return closed


@contextmanager
def modes_as_listed(source, copy, folders):
    modes = {name: (copy / name).stat().st_mode for name in folders}
    for name in folders:
        shutil.copymode(source / name, copy / name)
    yield
    for name, mode in modes.items():
        (copy / name).chmod(mode)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MERGECAST_TEST_TREES", "25"))))
def test_any_damage_to_any_tree_is_repaired(tmp_path, seed):
    source, copy, outside = generate(seed, tmp_path)
    manifest, prune = describe(source, version=2, piece_size=PIECE), seed % 2 == 0
    options, untouched = Options(prune=prune), (fingerprint(outside), fingerprint(source))
    before = fingerprint(copy)
    assert survey(manifest, copy, options).changes
    assert fingerprint(copy) == before

    result = repair_from(source, manifest, copy, prune=prune, in_place=seed % 4 < 2)
    assert (result.problems, result.incomplete) == ({}, [])
    stayed_closed = folders_that_stayed_closed(source, copy, before)
    with modes_as_listed(source, copy, stayed_closed):
        assert differences(source, copy, *["--delete"] * prune) == []
    assert bool(stayed_closed) == any("not opened" in each for each in result.notices)
    assert (fingerprint(outside), fingerprint(source)) == untouched

    after = fingerprint(copy)
    assert survey(manifest, copy, options).changes == []
    assert repair_from(source, manifest, copy, prune=prune).sent == 0
    assert fingerprint(copy) == after


async def test_a_swarm_brings_a_damaged_copy_and_an_absent_one_into_line(mosquitto, tmp_path):
    source, copy, _ = generate(5, tmp_path)
    manifest, before = describe(source, version=2, piece_size=PIECE), fingerprint(source)
    folders, own = [source, copy, tmp_path / "new"], {2: {"manifest": manifest.digest}}
    assert all_complete(await repair_all(mosquitto, manifest, folders, own, prune=True))
    assert [differences(source, each, "--delete") for each in folders[1:]] == [[], []]
    assert fingerprint(source) == before
