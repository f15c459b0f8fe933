"""Using an earlier manifest's entries again gives just what a fresh start gives."""

import json

import pytest

from mergecast.agents import describe
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.revisions import Parsed, parse_revision
from support.folders import make_folder, noise

FILES = {f"folder/{number}": b"%d" % number for number in range(20)}
AWKWARD = {'},{"mtime":': b"1", "ends in },{": b"2", '}],"links":': b"3", "big": noise(200_000)}


@pytest.fixture
def earlier(tmp_path):
    manifest = describe(make_folder(tmp_path, FILES | AWKWARD), version=2)
    return Parsed(manifest, manifest.to_bytes())


def test_unchanged_entries_are_shared(earlier, tmp_path):
    (tmp_path / "folder/3").unlink()
    new = describe(make_folder(tmp_path, {"folder/7": b"changed", "new/z": b""}), version=2)
    found = parse_revision(new.to_bytes(), new.digest, earlier)
    assert (found, found.to_bytes()) == (new, new.to_bytes())
    fresh = {id(each) for each in found.files} - {id(each) for each in earlier.manifest.files}
    assert len(fresh) == 3  # The first is always parsed.


def test_another_layout_or_a_wrong_earlier_text_costs_only_time(earlier):
    old, text = earlier
    shuffled = Parsed(old.model_copy(update={"files": old.files[::-1]}), text)
    spaced = json.dumps(json.loads(text)).encode()
    for given, known in ((text, shuffled), (spaced, earlier), (text, Parsed(old, spaced))):
        assert parse_revision(given, old.digest, known) == old


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda old: {"files": (*old.files, old.files[5])}, "collide"),
        (lambda _: {"folders": ()}, "no listed folder"),
        (lambda _: {"piece_size": 1024}, "does not fit its size"),
    ],
)
def test_known_entries_have_to_fit_the_rest(earlier, change, cause):
    bad = type(earlier.manifest).model_construct(
        **dict(earlier.manifest) | change(earlier.manifest)
    )
    for parse in (Manifest.from_bytes, lambda text: parse_revision(text, bad.digest, earlier)):
        with pytest.raises(InputError, match=cause):
            parse(bad.to_bytes())
