"""Repairs without a broker, kills at exact moments, and all that an undo must put back."""

import os
import stat
from contextlib import contextmanager
from itertools import count

import pytest

from mergecast.agents import describe
from mergecast.agents.disk.fs import system
from support.folders import make_folder, noise, repair_from, spoil

PIECE = 4096
_NAMING = ("rename", "link", "symlink", "unlink", "mkdir", "rmdir", "open")
_SHAPING = ("ftruncate", "fchmod", "chmod", "utime")


def mend(source, folder, version, **options):
    """Repair `folder` from `source` through the real store, and return its backup's location."""
    manifest = describe(source, version=version, piece_size=PIECE)
    result = repair_from(source, manifest, folder, **options)
    assert not result.problems
    return result.backup


def damaged_pair(parent, version):
    """A source, and a copy with one of each kind of damage that the version can repair."""
    big, entries = noise(5 * PIECE), {"in/small": b"right", "in/run": (b"#!", 0o755)}
    entries |= {"big": big, "long": noise(2 * PIECE, 1), "short": noise(3 * PIECE, 2)}
    entries |= {"gaps": noise(3 * PIECE, 3)}
    source = make_folder(parent / "source", entries | {"new/file": b"new"})
    wrong = {"in/small": (b"wrong", 0o600), "in/run": (b"#!", 0o644), "gaps": b"x" * PIECE}
    wrong |= {"long": entries["long"] + b"tail", "short": entries["short"][: PIECE + 7]}
    copy = make_folder(parent / "copy", entries | wrong)
    spoil(copy / "big", PIECE + 1)
    spoil(copy / "big", 4 * PIECE)
    os.truncate(copy / "gaps", 3 * PIECE)
    if version == 2:
        make_folder(source, {"was-folder": b"file", "was-file/inside": b"inside"})
        make_folder(copy, {"was-folder/old": b"old", "was-file": b"old", "extra/\udcff%": b"mine"})
        (source / "link").symlink_to("big")
        (copy / "link").symlink_to("nowhere")
        (source / "in").chmod(0o750)
    for path in copy.rglob("*"):
        os.utime(path, ns=(10**18, 10**18), follow_symlinks=False)
    return source, copy


def state(folder):
    """Each path's mode and, unless it is a folder, its time and content."""
    found = {}
    for path in folder.rglob("*"):
        name, status = path.relative_to(folder), path.lstat()
        if name.parts[0] == ".mergecast":
            continue
        found[str(name)] = (status.st_mode,)
        if not stat.S_ISDIR(status.st_mode):
            content = path.readlink() if path.is_symlink() else path.read_bytes()
            found[str(name)] += (status.st_mtime_ns, content)
    return found


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """The call with this number that would change the disk is the last. If it is a write, half of
    it arrives. No clean-up gets through afterwards. Gives a list that is empty if none came."""
    calls, deaths = count(), []

    def mortal(name, real):
        def call(*arguments, **options):
            if name == "open" and not arguments[1] & os.O_CREAT:
                return real(*arguments, **options)
            if not deaths and next(calls) < step:
                return real(*arguments, **options)
            if not deaths and name == "pwrite":
                descriptor, data, offset = arguments
                real(descriptor, data[: len(data) // 2], offset)
            deaths.append(name)
            raise Killed

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in (*_NAMING, *_SHAPING, "pwrite"):
            patch.setattr(os, name, mortal(name, getattr(os, name)))
        patch.setattr(system, "punch_hole", mortal("punch_hole", system.punch_hole))
        try:
            yield deaths
        except Killed:
            assert deaths
