"""Pieces that an insertion or a cut has moved are found in the old version of their file."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.agents import describe, undo
from mergecast.agents.disk.fs import File
from mergecast.protocol import Manifest
from support.folders import differences, make_folder, noise, repair_from

PIECE = 8192
OLD = noise(60 * PIECE + 77)


def update(parent, old, new, **options):
    source, copy = (
        make_folder(parent / "source", {"f": new}),
        make_folder(parent / "copy", {"f": old}),
    )
    result = repair_from(source, describe(source, version=2, piece_size=PIECE), copy, **options)
    assert not (result.incomplete)
    assert not (result.problems)
    assert not (differences(source, copy))
    return result.sent


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("new", "pieces"),
    [
        (b"new" + OLD, 1),
        (noise(3 * PIECE + 5, 1) + OLD, 4),
        (OLD[100:], 0),
        (b"new" + OLD[:-3], 1),
        (OLD[30 * PIECE + 9 :] + OLD[: 30 * PIECE + 9], 1),
        (OLD[:100_000] + b"x" + OLD[100_000:300_000] + OLD[300_500:], 2),
    ],
    ids=["prefix", "long prefix", "cut", "same size", "halves swapped", "two edits"],
)
def test_only_the_pieces_with_an_edit_travel_and_undo_takes_it_back(
    tmp_path, new, pieces, in_place
):
    assert update(tmp_path, OLD, new, in_place=in_place) == pieces * PIECE
    assert not undo(tmp_path / "copy").skipped
    assert (tmp_path / "copy/f").read_bytes() == OLD


@settings(max_examples=25)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, len(OLD)), st.integers(0, 20_000), st.binary(max_size=50)),
        max_size=4,
    ),
    in_place=st.booleans(),
)
def test_each_edit_costs_about_a_piece(edits, in_place):
    new = bytearray(OLD)
    for at, cut, inserted in edits:
        new[at : at + cut] = inserted
    with tempfile.TemporaryDirectory() as parent:
        assert update(Path(parent), OLD, bytes(new), in_place=in_place) <= 3 * len(edits) * PIECE


def test_zeros_and_repeats_do_not_end_a_stretch(tmp_path):
    old = OLD[: 9 * PIECE] + bytes(5 * PIECE) + b"ab" * 4 * PIECE + OLD[9 * PIECE :]
    assert update(tmp_path, old, b"new" + old) == PIECE


def test_a_stopped_update_in_place_goes_on_from_what_it_has_moved(tmp_path):
    new = noise(PIECE + 1, 1) + OLD
    source, copy = make_folder(tmp_path / "s", {"f": new}), make_folder(tmp_path / "c", {"f": OLD})
    manifest = describe(source, version=2, piece_size=PIECE)
    assert repair_from(source, manifest, copy, only=1).incomplete == ["f"]
    assert repair_from(source, manifest, copy).sent == PIECE
    assert (copy / "f").read_bytes() == new


@pytest.mark.parametrize("kind", ["unrelated", "damaged"])
def test_a_file_with_nothing_to_find_is_not_read_twice(tmp_path, monkeypatch, kind):
    new = noise(400 * PIECE, 2)
    old = bytearray(noise(len(new) + 1, 3) if kind == "unrelated" else new)
    old[:: 5 * PIECE] = bytes(byte ^ 1 for byte in old[:: 5 * PIECE])
    source, copy = (make_folder(tmp_path / n, {"f": c}) for n, c in (("s", new), ("c", bytes(old))))
    manifest, lengths, plain = describe(source, version=2, piece_size=PIECE), [], File.read
    monkeypatch.setattr(File, "read", lambda f, at, n: lengths.append(n) or plain(f, at, n))
    assert repair_from(None, manifest, copy).incomplete == ["f"]
    assert len(new) <= sum(lengths) < (1.25 if kind == "unrelated" else 1.01) * len(new)


@pytest.mark.parametrize("anchors", [7, None, ["x"], "not base64", "AAAA", "A" * 8000, "/" * 8])
def test_unfit_anchors_change_neither_the_digest_nor_the_result(tmp_path, anchors):
    source = make_folder(tmp_path / "source", {"f": b"new" + OLD})
    manifest = describe(source, version=2, piece_size=PIECE)
    document = json.loads(manifest.to_bytes())
    assert document["files"][0]["anchors"]
    document["files"][0]["anchors"] = anchors
    other = Manifest.from_bytes(json.dumps(document).encode())
    assert (other.digest, other.files) == (manifest.digest, manifest.files)
    repair_from(source, other, copy := make_folder(tmp_path / "copy", {"f": OLD}))
    assert not differences(source, copy)
