"""Any version 2 manifest is refused with a cause, or is safe to act on."""

import json
import posixpath
from contextlib import suppress
from unittest.mock import patch

import pytest
from faults.test_fuzz import damaged
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders import outline, paths
from mergecast.protocol.folders.layout import Layout, extents_of

A, B = "a" * 64, "b" * 64
TIME = {"mtime": [1, 2]}
MANIFEST = {
    "version": 2,
    "piece_size": 64,
    "top": {"mode": 0o755, **TIME},
    "exclude": ["*.tmp"],
    "folders": [{"path": "a", "mode": 0o1777, **TIME}],
    "links": [{"path": "a/l", "target": "../%FF", **TIME}],
    "files": [
        {"path": "a/b%25", "size": 200, "mode": 0o600, "blake3": [A, "", A, B], **TIME},
        {"path": "c", "size": 8, "mode": 0o644, "blake3": [B], **TIME},
    ],
}
PARTS = ["a", "l", "/", ".", "..", "\0", "%", "%2F", "%2E", "%25", "%FF", "%ff", "%C3", "%A9", "é"]
NAMES = st.lists(st.sampled_from([*PARTS, ".mergecast", "\udcff"]), max_size=4).map("".join)


def check(payload):
    try:
        manifest = Manifest.from_bytes(payload)
    except InputError:
        return False
    again = Manifest.from_bytes(manifest.to_bytes())
    assert (again.digest, again.to_bytes()) == (manifest.digest, manifest.to_bytes())
    entries = [*manifest.folders, *manifest.files, *manifest.links]
    names = [paths.to_bytes(entry.path) for entry in entries]
    folders = {b"", *names[: len(manifest.folders)]}
    assert len(set(names)) == len(names)
    for name in names:
        assert posixpath.normpath(b"/top/" + name) == b"/top/" + name
        assert b"\0" not in name
        assert name.split(b"/")[0] != b".mergecast"
        assert posixpath.dirname(name) in folders
    assert not any(getattr(entry, "mode", 0) & ~0o1777 for entry in [manifest.top, *entries])
    layout = Layout(manifest)
    sent = [extent for piece in layout.packets[: layout.piece_count] for extent in piece]
    every = [each for n in range(len(manifest.files)) for each in extents_of(manifest, n)]
    assert sorted(place for each in sent for place in layout.places(each)) == [
        each for each in every if each.hash
    ]
    return True


def test_the_sample_is_valid():
    assert check(json.dumps(MANIFEST).encode())


@settings(max_examples=400)
@given(damaged([MANIFEST]))
def test_damaged_manifests(payload):
    check(payload)


@settings(max_examples=300)
@given(st.sampled_from(["folders", "links", "files"]), st.sampled_from(["", "a/", "a/l/"]), NAMES)
def test_odd_names(kind, parent, name):
    added = {**MANIFEST[kind][0], "path": parent + name}
    check(json.dumps({**MANIFEST, kind: [*MANIFEST[kind], added]}).encode())


def outcome(payload):
    try:
        return Manifest.from_bytes(payload)
    except InputError as error:
        # Of several wrong fields, either may be named.
        return str(error) if "JSON" in str(error) else None


@st.composite
def mispunctuated(draw):
    names = draw(st.lists(st.text('\\",[]{} é', min_size=1, max_size=5), max_size=3))
    folders = [{**MANIFEST["folders"][0], "path": name} for name in ["a", *names]]
    data = json.dumps({**MANIFEST, "folders": folders}, indent=draw(st.none() | st.just(1)))
    at = draw(st.integers(0, len(data)))
    added = draw(st.sampled_from(["", *'\\",[]{}', '"fil\\u0065s":[],']))
    return (data[:at] + added + data[at + draw(st.integers(0, 1)) :]).encode()


@settings(max_examples=400)
@given(mispunctuated() | damaged([MANIFEST]), st.integers(5, 200))
def test_parsing_in_batches_changes_nothing(payload, stride):
    whole = outcome(payload)
    with (
        patch("mergecast.protocol.folders.manifest._PARSED_WHOLE", 0),
        patch.object(outline, "_STRIDE", stride),
    ):
        assert outcome(payload) == whole


def test_one_hash_with_two_lengths_is_two_contents():
    files = [{**MANIFEST["files"][1], "path": str(n), "size": 8 + n % 2} for n in range(4)]
    layout = Layout(Manifest.from_bytes(json.dumps({**MANIFEST, "files": files}).encode()))
    places = [layout.places(layout.with_content(B, length)) for length in (8, 9)]
    assert [[place.file for place in each] for each in places] == [[0, 2], [1, 3]]
    assert layout.with_content(B, 10) is None


@given(st.binary(max_size=12))
def test_any_bytes_have_one_spelling(name):
    spelling = paths.escaped(name.decode(errors="surrogateescape"))
    assert paths.to_bytes(paths.unescaped(spelling.encode().decode())) == name


@settings(max_examples=300)
@given(st.lists(st.text("ab*?[]!^-\\/ #\n:&\udcff", max_size=8), max_size=2))
def test_any_pattern_works_or_is_refused(patterns):
    with suppress(InputError):
        exclusions = Exclusions(patterns)
        assert exclusions.covers("a", is_folder=True) <= exclusions.covers("a/b", is_folder=False)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("files", {"path": "a/l/through"}, "no listed folder"),
        ("files", {"path": "a/l"}, "collide"),
        ("files", {"path": "%2E%2E/up"}, "not escaped"),
        ("files", {"path": "%C3%A9"}, "not escaped"),
        ("files", {"mode": 0o4755}, "mode"),
        ("files", {"mtime": [2**63, 0]}, "mtime"),
        ("files", {"blake3": [A]}, "does not fit its size"),
        ("links", {"path": ".mergecast"}, "kept for backups"),
        ("links", {"target": ""}, "no link can have"),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(kind, change, cause):
    with pytest.raises(InputError, match=cause):
        Manifest.from_bytes(json.dumps({**MANIFEST, kind: [MANIFEST[kind][0] | change]}).encode())
