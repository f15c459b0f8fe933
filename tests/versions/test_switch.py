"""One folder going from version to version, with no swarm."""

import errno
import os
import shutil
from functools import partial
from itertools import count

import pytest

from mergecast.agents import backups, describe, remove_backups, undo
from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.exclusions import Selection
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.catalog import expire
from mergecast.agents.disk.versions.store import Assignment, VersionStore
from mergecast.agents.disk.versions.transition import Scope
from mergecast.protocol import InputError, bitmaps
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.transfer import jobs, pieces
from mergecast.protocol.transfer.ledger import Ledger
from mergecast.protocol.versions.heads import Signer
from support.folders import contents, differences, make_folder, noise
from support.undoing import killed_at, state

SIGNER = Signer(bytes(32))
BIG = noise(200_000)
FIRST = {
    "same": b"1",
    "changed": b"one",
    "big": BIG,
    "old/a": b"a",
    "old/deep/b": b"b",
    "kind": b"k",
}


class Pair:
    def __init__(self, scratch):
        self.source, self.copy = make_folder(scratch / "source", FIRST), scratch / "copy"
        self.number = 0

    def publish(self, files=(), remove=()):
        for path in map(self.source.joinpath, remove):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        make_folder(self.source, dict(files))
        self.number += 1
        self.manifest = describe(self.source, version=2)
        self.head = SIGNER.head(self.number, 0, self.manifest.digest)

    def publish_the_second(self):
        files = {
            "changed": b"two",
            "big": b"new" + BIG,
            "kind/inner": b"i",
            "empty": b"",
            "moved": b"a",
        }
        self.publish(files, remove=["old", "kind"])

    def apply(self, scope=Scope.CHANGES, most=None, only=None):
        """Gives the switch. `most` limits the packets that come from the source."""
        layout, options = Layout(self.manifest), Options(in_place=False, at_once=True, only=only)
        ledger = Ledger(layout)
        with FileSystem.at(self.copy, claim=True) as fs:
            store = VersionStore(
                fs, options, Assignment(self.baseline, frozenset(), scope, self.head)
            )
            run = partial(store.run, layout)
            try:
                ledger.apply(run(partial(jobs.scan, layout, range(layout.piece_count))))
                while (found := run(partial(jobs.search, layout))).has_more:
                    ledger.apply(found)
                wanted = bitmaps.to_numbers(ledger.wanted & ~layout.packs)[:most]
                self.fetched = sum(map(layout.length, wanted))
                data = {packet: self._read(layout, packet) for packet in wanted}
                run(lambda front: pieces.save(layout, data, front, jobs.Result()))
                run(partial(jobs.finish, range(len(self.manifest.files)), True))
            finally:
                store.close()
        return store.switch

    @property
    def baseline(self):
        with FileSystem.at(self.copy) as fs:
            return Baseline.of(fs, SIGNER.public_key)

    def differences(self):
        return differences(self.source, self.copy, "--delete")

    def expire(self, keep):
        with FileSystem.at(self.copy, claim=True) as fs:
            fs.may_write = True
            expire(fs, keep)
        return [each.version for each in backups(self.copy)]

    def _read(self, layout, packet):
        (extent,) = layout.packets[packet]
        content = (self.source / self.manifest.files[extent.file].path).read_bytes()
        return content[extent.offset :][: extent.length]


@pytest.fixture
def pair(tmp_path):
    (pair := Pair(tmp_path)).publish()
    assert pair.apply().applied == pair.head
    return pair


def test_only_what_has_changed_is_fetched_and_touched(pair):
    untouched = (pair.copy / "same").stat()
    (pair.source / "link").symlink_to("same")
    pair.publish_the_second()
    switch = pair.apply()
    assert (switch.withdrawn, switch.own, pair.differences()) == (["old"], set(), [])
    assert pair.fetched < len(BIG) // 2
    assert (pair.copy / "same").stat().st_ctime_ns == untouched.st_ctime_ns


def test_nothing_changes_until_all_of_the_data_is_there(pair):
    before = state(pair.copy)
    pair.publish_the_second()
    assert not pair.apply(most=2).applied
    assert (state(pair.copy), backups(pair.copy), pair.baseline.head.version) == (before, [], 1)
    first_try = pair.fetched
    assert pair.apply().applied
    assert pair.fetched < first_try
    assert not pair.differences()


def test_after_a_kill_at_any_step_the_folder_is_old_or_the_next_start_needs_no_network(tmp_path):
    (pair := Pair(tmp_path)).publish()
    pair.apply()
    before, first = state(pair.copy), pair.copy
    pair.publish_the_second()
    halves = 0
    for step in count(0, 2):
        pair.copy = shutil.copytree(first, tmp_path / str(step), symlinks=True)
        with killed_at(step) as deaths:
            pair.apply()
        if not deaths:
            break
        if pair.baseline.applying:
            halves += 1
            assert pair.apply(most=0).applied, step
        elif pair.baseline.head != pair.head:
            assert state(pair.copy) == before, step
            continue
        assert not pair.differences(), step
    assert halves > 10


def test_the_user_s_files_stay_and_an_edit_stays_until_its_file_changes(pair):
    own = {"homework": b"mine", "old/deep/notes": b"mine too"}
    make_folder(pair.copy, {**own, "same": b"edited", "changed": b"my change", "old/a": b"my a"})
    os.utime(pair.source / "same", (1, 1))
    pair.publish_the_second()
    switch = pair.apply()
    assert switch.own == {"changed", "old/a"}
    assert switch.withdrawn == ["old/a", "old/deep/b"]
    for name, content in {**own, "same": b"edited", "changed": b"two"}.items():
        assert (pair.copy / name).read_bytes() == content
    (backup,) = backups(pair.copy)
    assert (backup.path / "files/changed").read_bytes() == b"my change"
    assert pair.apply(Scope.ALL).own == {"same"}
    assert (pair.copy / "same").read_bytes() == b"1"


def test_old_backups_go_unless_they_hold_the_user_s_bytes(pair):
    for number in range(2, 9):
        path, status = pair.copy / "changed", (pair.copy / "changed").stat()
        if number in (3, 4):
            path.write_bytes(b"own")
        if number == 4:  # This edit shows in neither the size nor the time.
            os.utime(path, ns=(0, status.st_mtime_ns))
        pair.publish({"changed": b"%03d" % number})
        pair.apply()
    assert pair.expire(5) == [3, 4, 5, 6, 7, 8]
    assert pair.expire(0) == [3, 4]
    first, second = backups(pair.copy)
    assert first.is_protected
    assert second.is_protected
    with pytest.raises(InputError, match="its backup is gone"):
        undo(pair.copy)
    with pytest.raises(InputError, match="no backup named"):
        remove_backups(pair.copy, [first.name, "unknown"])
    assert remove_backups(pair.copy, [first.name]) == [first]
    assert backups(pair.copy) == [second]
    assert not list(pair.copy.rglob(f"*{first.name}*"))


def test_an_earlier_version_comes_from_the_backups(pair):
    first, before = pair.manifest, state(pair.copy)
    pair.publish_the_second()
    pair.apply()
    pair.manifest, pair.head = first, SIGNER.head(3, 0, first.digest)
    assert pair.apply(most=0).applied
    assert state(pair.copy) == before


@pytest.mark.parametrize("removed", [[], [0], [1], [1, 0]])
def test_after_undo_the_folder_counts_as_the_version_before(pair, removed):
    first, before = pair.baseline, contents(pair.copy)
    pair.publish_the_second()
    pair.apply()
    assert undo(pair.copy).complete
    remove_backups(pair.copy, [backups(pair.copy)[each].name for each in removed])
    found = pair.baseline
    assert (contents(pair.copy), found.head, found.undone) == (before, first.head, pair.head)
    assert found.manifest.digest == first.manifest.digest
    (pair.copy / "moved").write_bytes(b"a name that version 2 had, and that is mine now")
    pair.publish({"new": b"3"}, remove=["moved"])
    assert pair.apply().own == set()
    assert [line.split()[-1] for line in pair.differences()] == [b"moved"]
    assert not pair.baseline.undone


def test_a_new_piece_size_does_not_hide_a_change(pair):
    status = (pair.source / "big").stat()
    make_folder(pair.source, {"big": BIG[::-1]})
    os.utime(pair.source / "big", ns=(0, status.st_mtime_ns))
    pair.manifest = describe(pair.source, version=2, piece_size=2 * pair.manifest.piece_size)
    pair.head = SIGNER.head(2, 0, pair.manifest.digest)
    assert pair.apply().applied
    assert (pair.copy / "big").read_bytes() == BIG[::-1]


def test_a_file_that_cannot_be_withdrawn_holds_back_the_whole_version(pair, monkeypatch):
    def refuse(_, folder):
        if folder == "old":
            raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(FileSystem, "check_may_add_to", refuse)
    before = state(pair.copy)
    pair.publish({"changed": b"two"}, remove=["old/a"])
    assert (pair.apply().applied, state(pair.copy), backups(pair.copy)) == (None, before, [])


def test_a_part_is_followed_and_can_be_widened(tmp_path):
    (pair := Pair(tmp_path)).publish()
    part = Selection(["/old", "/changed"])
    pair.apply(only=part)
    make_folder(pair.copy, {"kind": b"mine"})
    pair.publish({"changed": b"two"}, remove=["old", "kind"])
    pair.apply(only=part)
    assert contents(pair.copy) == {"changed": (b"two", False), "kind": (b"mine", False)}
    pair.apply()
    assert [line.split()[-1] for line in pair.differences()] == [b"kind"]


def test_a_hard_link_keeps_the_old_data_and_the_backup_a_whole_copy(pair, tmp_path):
    os.link(pair.copy / "big", tmp_path / "snapshot")
    pair.publish({"big": BIG[::-1]})
    pair.apply()
    (backup,) = backups(pair.copy)
    assert (tmp_path / "snapshot").read_bytes() == (backup.path / "files/big").read_bytes() == BIG
    assert pair.expire(0) == []
