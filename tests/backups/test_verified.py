"""Which files `--quick` may pass over."""

import os
import time
from types import SimpleNamespace

import pytest

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.scan.verified import Verified
from mergecast.agents.disk.tree import Entry

SECOND = 10**9
OLD = {"st_size": 3, "st_mtime_ns": 10**18 + 1, "st_ctime_ns": 10**18 + 2, "st_ino": 7}


@pytest.fixture
def fs(tmp_path):
    with FileSystem.at(tmp_path) as fs:
        fs.may_write = True
        yield fs


def save(fs, path, status):
    record = Verified(fs, "one")
    record.add(path, status)
    record.save()


def trusts(fs, path, status, digest="one"):
    return Verified(fs, digest).trusts(Entry(path, 0), status)


def status(**changes):
    return SimpleNamespace(**OLD | changes)


def test_only_the_same_file_of_the_same_manifest_is_trusted(fs):
    assert not trusts(fs, "\udcff", status())
    save(fs, "\udcff", status())
    assert trusts(fs, "\udcff", status())
    assert not trusts(fs, "other", status())
    assert not any(trusts(fs, "\udcff", status(**{key: OLD[key] + 1})) for key in OLD)
    assert not trusts(fs, "\udcff", status(), "two")


@pytest.mark.parametrize(
    ("age", "trusted"),
    [(1, False), (SECOND // 10, True), (SECOND, False), (5 * SECOND, True)],
    ids=["this tick", "an earlier tick", "this coarse tick", "an earlier coarse tick"],
)
def test_a_write_within_the_clocks_tick_could_hide(fs, monkeypatch, age, trusted):
    now = 2 * 10**18
    monkeypatch.setattr(time, "time_ns", lambda: now)
    written = status(st_mtime_ns=now - age, st_ctime_ns=now - age)
    save(fs, "file", written)
    assert trusts(fs, "file", written) == trusted


def test_a_change_right_after_saving_shows_though_its_time_is_put_back(fs, tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text)
        os.utime(tmp_path / "file", ns=(1, 1))
        return (tmp_path / "file").stat()

    save(fs, "file", (first := write("one")))
    second = write("two")
    assert (trusts(fs, "file", first), trusts(fs, "file", second)) == (True, False)


def test_damage_only_takes_trust_away(fs, tmp_path):
    save(fs, "file", status())
    record = tmp_path / ".mergecast/verified-v1"
    whole = record.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            record.write_bytes(damaged)
            assert not trusts(fs, "file", status())
