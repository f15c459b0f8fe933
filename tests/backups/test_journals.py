"""Journals that are damaged, cut short or made up."""

import json
import os
import stat

import pytest
from blake3 import blake3

from mergecast.agents import undo
from mergecast.protocol import InputError
from support.folders import fingerprint, make_folder

NAME = "20260101T000000Z-abcdef"
FILE = stat.S_IFREG | 0o644


def frame(*fields, data=b""):
    """As docs/formats.md lays it out."""
    text = json.dumps(fields).encode()
    lengths = len(text).to_bytes(4) + len(data).to_bytes(4)
    return lengths + blake3(lengths).digest(4) + text + data + blake3(text + data).digest(16)


def journal(*frames):
    return b"mergecast journal 1\n" + b"".join(frames)


def patching(path):
    return frame("found", path, FILE, 3, 0), frame("bytes", path, 0, 3, data=b"old")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)

    def make(content, name="folder"):
        entries = {"file": (b"new", 0o644), f".mergecast/backup-v2/{NAME}/journal": content}
        return make_folder(tmp_path / name, entries)

    return make


def test_damage_to_any_byte_is_refused_before_anything_is_changed(folder):
    whole = journal(*patching("file"))
    for at in range(len(whole)):
        made = folder(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        before = fingerprint(made)
        with pytest.raises(InputError, match=r"journal: it is (damaged|not a journal|in a format)"):
            undo(made)
        assert fingerprint(made) == before


@pytest.mark.parametrize("padding", [0, 200], ids=["a kill", "a loss of power"])
def test_an_end_that_was_cut_short_is_passed_over(folder, padding):
    last = frame("bytes", "file", 0, 3, data=b"bad")
    for length in (0, 5, 12, 20, len(last) - 17):
        made = folder(journal(*patching("file"), last[:length], bytes(padding)), str(length))
        assert undo(made).restored == ("file",)
        assert (made / "file").read_bytes() == b"old"


def test_a_later_format_is_named(folder):
    with pytest.raises(InputError, match="only a newer Mergecast"):
        undo(folder(b"mergecast journal 2\n"))


@pytest.mark.parametrize(
    "fields",
    [
        *(("created", path) for path in ("../x", "/x", "", ".mergecast/x", "a\0", "%2E", "\ud800")),
        ("created", 1),
        ("created",),
        ("unheard of", "file"),
        ([], "file"),
        ("found", "file", FILE, -1, 0),
        ("found", "file", FILE, 1.5, 0),
        ("found", "file", FILE, 1, 10**40),
        ("hole", "file", 2**63 - 1, 2),
        ("bytes", "file", 0, 3),
        ("shelved", "file", "/../.."),
        ("left", "file", 0, 0, 0, 0, 0, 0),
    ],
    ids=ascii,
)
def test_records_that_make_no_sense_are_refused(folder, fields):
    made = folder(journal(*patching("file"), frame(*fields)))
    with pytest.raises(InputError, match=r"the record at byte \d+ is not valid"):
        undo(made)
    assert (made / "file").read_bytes() == b"new"


def test_no_link_leads_outside(folder, tmp_path):
    outside = make_folder(tmp_path / "outside", {"a": b"new", "b": b"new", "c": b"new"})
    frames = [*patching("way/a"), frame("created", "way/b"), *patching("link")]
    frames += [frame("shelved", "way/d", 1), frame("shelved", "c", 2)]
    frames += [*patching("planted/a"), frame("shelved", "planted", 1)]
    frames += [frame("found", "way", stat.S_IFDIR | 0o777, 0, 0)]
    made = folder(journal(*frames))
    backup = make_folder(made / ".mergecast/backup-v2" / NAME, {"files/way/d": b"d"})
    for link in (made / "way", backup / "files.2", backup / "files/planted"):
        link.symlink_to(outside)
    (made / "link").symlink_to(outside / "a")
    before = fingerprint(outside)
    assert undo(made).skipped.keys() == {"way", "way/a", "way/d", "link", "planted/a"}
    undo(made, force=True)
    assert fingerprint(outside) == before


def test_a_journal_makes_no_setuid_program(folder):
    made = folder(journal(frame("found", "file", FILE | 0o6111, 3, 0)))
    undo(made)
    assert stat.S_IMODE((made / "file").stat().st_mode) == 0o755
