"""Which files `--quick` may pass over."""

import os
import time
from types import SimpleNamespace

import pytest

from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.verified import Verified

SECOND = 10**9
OLD = {"st_size": 3, "st_mtime_ns": 10**18 + 1, "st_ctime_ns": 10**18 + 2, "st_ino": 7}


@pytest.fixture
def tree(tmp_path):
    with Tree.claim(tmp_path) as tree:
        yield tree


def status(**changes):
    return SimpleNamespace(**OLD | changes)


def test_only_the_same_file_of_the_same_manifest_is_trusted(tree):
    assert not Verified(tree, "one").trusts("\udcff", status())
    Verified(tree, "one").save({"\udcff": status()})
    later = Verified(tree, "one")
    assert later.trusts("\udcff", status())
    assert not later.trusts("other", status())
    assert not any(later.trusts("\udcff", status(**{key: OLD[key] + 1})) for key in OLD)
    assert not Verified(tree, "two").trusts("\udcff", status())


@pytest.mark.parametrize(
    ("age", "trusted"),
    [(1, False), (SECOND // 10, True), (SECOND, False), (5 * SECOND, True)],
    ids=["this tick", "an earlier tick", "this coarse tick", "an earlier coarse tick"],
)
def test_a_write_within_the_clocks_tick_could_hide(tree, monkeypatch, age, trusted):
    now = 2 * 10**18
    monkeypatch.setattr(time, "time_ns", lambda: now)
    written = status(st_mtime_ns=now - age, st_ctime_ns=now - age)
    Verified(tree, "one").save({"file": written})
    assert Verified(tree, "one").trusts("file", written) == trusted


def test_a_change_right_after_saving_shows_though_its_time_is_put_back(tree, tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text)
        os.utime(tmp_path / "file", ns=(1, 1))
        return (tmp_path / "file").stat()

    Verified(tree, "one").save({"file": (first := write("one"))})
    second, later = write("two"), Verified(tree, "one")
    assert (later.trusts("file", first), later.trusts("file", second)) == (True, False)


def test_damage_only_takes_trust_away(tree, tmp_path):
    Verified(tree, "one").save({"file": status()})
    record = tmp_path / ".mergecast/verified-v1"
    whole = record.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            record.write_bytes(damaged)
            assert not Verified(tree, "one").trusts("file", status())
