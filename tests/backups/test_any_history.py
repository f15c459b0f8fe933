"""Joins, edits, kills, prunes and undos in any order, against a model of what is the user's.

All that the user writes is made of tokens that occur nowhere else, so each can be looked for.
MERGECAST_TEST_HISTORIES sets the number of seeds, and a failure prints its steps.
"""

import os
import random
import re
import shutil
import stat
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import count

import pytest

from mergecast.agents import describe, undo
from mergecast.agents.disk.backup.intents import Intent
from mergecast.agents.disk.backup.writer import BackupWriter
from mergecast.agents.disk.repair import updates
from mergecast.protocol import InputError
from support.folders import agent_at, noise, reader_of
from support.undoing import PIECE, killed_at, state

SEEDS = int(os.environ.get("MERGECAST_TEST_HISTORIES", "60"))
STEPS = 25
PATHS = ["a", "b", "c", "d", "d/a", "d/b", "d/e", "d/e/a"]
TOKEN = re.compile(rb"<the user wrote this: \d{9}>")
TOKEN_BYTES = 32


@dataclass
class Join:
    moment: int
    before: dict
    after: dict | None
    """While the folder is so, undo has to bring back `before` exactly."""
    was_killed: bool


class History:
    def __init__(self, seed, parent):
        self.chance, self.parent, self.steps = random.Random(seed), parent, []
        self.folder = parent / "folder"
        self.folder.mkdir(parents=True)
        self.moments, self.numbers, self.seen = count(), count(), Counter()
        self.odd_modes = iter([0o600 | n for n in range(64) if n & 0o011] * STEPS)
        self.precious = set()
        """The tokens that the user has written, and has not given up."""
        self.edits = []
        """When, which path, and what the user made of it."""
        self.joins = {}
        """By the name of the backup, with the undos among them."""
        self.last_undo = None
        self.source = self.manifest = None

    def play(self):
        self.publish()
        moves = [self.edit] * 4 + [self.join] * 3 + [self.undo] * 3 + [self.publish, self.redo]
        for _ in range(STEPS):
            self.chance.choice(moves)()
            self.check_that_nothing_is_lost()

    def say(self, *words):
        self.steps.append(" ".join(map(str, words)))

    def fail_unless(self, is_so, cause):
        assert is_so, "\n".join([*self.steps, cause])

    # The sharer

    def publish(self):
        """Few names and few pieces, so that versions clash in every way."""
        chance, earlier = self.chance, self.source
        self.source = self.parent / f"version-{next(self.numbers)}"
        self.source.mkdir()
        for name in PATHS:
            path, kind = self.source / name, chance.random()
            if not path.parent.is_dir() or path.parent.is_symlink() or kind < 0.15:
                continue
            if earlier and is_file(earlier / name) and chance.random() < 0.4:
                shutil.copy2(earlier / name, path)
            elif name in ("d", "d/e") and kind < 0.85:
                path.mkdir(chance.choice([0o755, 0o700]))
            elif kind < 0.25:
                path.symlink_to(chance.choice("xyz"))
            else:
                pieces = [*(noise(PIECE, n) for n in range(5)), bytes(PIECE)]
                data = b"".join(chance.choices(pieces, k=chance.randrange(5)))
                path.write_bytes(data + b"e" * chance.choice([0, TOKEN_BYTES]))
                path.chmod(chance.choice([0o644, 0o600, 0o444]))
        version = 1 if chance.random() < 0.15 else 2
        self.manifest = describe(self.source, version=version, piece_size=PIECE)
        self.say("publish, with manifest version", version)

    # The user

    def edit(self):
        name = self.chance.choice(PATHS)
        path, before = self.folder / name, state(self.folder)
        if any(not is_folder(self.folder / each) for each in path.relative_to(self.folder).parents):
            return
        action = self.change(path) if is_file(path) else self.make(path)
        moment, after = next(self.moments), state(self.folder)
        self.edits += [
            (moment, each, after.get(each)) for each in PATHS if before.get(each) != after.get(each)
        ]
        self.precious -= tokens_in(before) - tokens_in(after)
        self.precious |= tokens_in(after) - tokens_in(before)
        self.say("the user", action, name)

    def make(self, path):
        if os.path.lexists(path):
            shutil.rmtree(path) if is_folder(path) else path.unlink()
            return "removes"
        if path.name in "de" and self.chance.random() < 0.7:
            path.mkdir()
        elif self.chance.random() < 0.15:
            path.symlink_to(f"the user's {next(self.numbers)}")
        else:
            path.write_bytes(self.tokens(self.chance.choice([1, 130, 300])))
        return "makes"

    def change(self, path):
        status = path.stat()
        action = self.chance.choice(
            ["overwrites", "hides", "appends", "saves", "chmods", "removes"]
        )
        if action == "removes":
            path.unlink()
        elif action == "chmods":
            path.chmod(next(self.odd_modes))
        elif action == "saves":
            (saved := self.parent / "saved").write_bytes(self.tokens(self.chance.choice([1, 200])))
            saved.rename(path)
        else:
            end = status.st_size // TOKEN_BYTES
            at = end if action == "appends" else self.chance.randrange(max(1, end))
            path.chmod(status.st_mode | stat.S_IWUSR)
            with path.open("r+b") as file:
                file.seek(at * TOKEN_BYTES)
                file.write(self.tokens(1))
            path.chmod(status.st_mode)
            # On a coarse clock, a person's edit would come at a later tick.
            mtime = status.st_mtime_ns if action == "hides" else status.st_mtime_ns + 10**9
            os.utime(path, ns=(0, mtime))
        return action

    def tokens(self, how_many):
        return b"".join(
            b"<the user wrote this: %09d>" % next(self.numbers) for _ in range(how_many)
        )

    # Mergecast

    def join(self):
        chance, is_complete = self.chance, self.manifest.version == 2
        options = {"in_place": chance.random() < 0.4, "backup": chance.random() < 0.9}
        options["prune"] = is_complete and options["backup"] and chance.random() < 0.5
        patches, meddles = chance.random() < 0.3, chance.random() < 0.15
        only, kill = chance.choice([None, None, None, 2]), self.kill(120)
        self.say("join", options, f"{patches=} {meddles=} {only=} {kill=}")
        moment, before, runs = next(self.moments), state(self.folder), self.runs()
        with pytest.MonkeyPatch.context() as patch:
            if patches:  # This is how large files are treated.
                patch.setattr(updates, "_CHEAP_COPY", 0)
                patch.setattr(updates, "COPY_PER_DAMAGE", 0)
            patch.setattr(updates, "SMALL_FILE", 0)
            # The user's own calls must not be the ones that the kill hits.
            dying = killed_at(kill) if kill is not None and not meddles else nullcontext([])
            with dying as deaths, suppress(InputError):  # Version 1 refuses a thing in the way.
                self.repair(options, only, meddles)
        after = state(self.folder)
        self.seen["killed join" if deaths else "join"] += 1
        if not options["backup"]:  # The user has given up what the listed files held.
            self.precious -= self.listed_tokens - tokens_in(after)
        if not (options["in_place"] or meddles or (patches and deaths)):
            self.check_old_or_new(before, after)
        new = self.runs() - runs
        for name in new:
            self.joins[name] = Join(moment, before, None if meddles else after, bool(deaths))
        if options["backup"] and before and not meddles:
            self.fail_unless(new or before == after, "it changed a folder in use, with no backup")

    def repair(self, options, only, meddles):
        self.listed_tokens = self.tokens_in_listed_files()
        with agent_at(self.folder, self.manifest, **options) as agent:
            packets = agent.lacking()
            self.chance.shuffle(packets)
            for packet in packets[:only]:
                agent.receive([packet], reader_of(self.source, self.manifest))
                if meddles and self.chance.random() < 0.5:
                    self.edit()
                    self.listed_tokens |= self.tokens_in_listed_files()
            agent.finish()

    def redo(self):
        if self.last_undo:
            self.undo(self.last_undo)

    def undo(self, backup=None):
        kill, before = self.kill(40), state(self.folder)
        self.say("undo", f"{backup=} {kill=}")
        try:
            name = undo(self.folder, backup=backup, dry_run=True).backup.name
        except InputError as error:
            self.fail_unless(
                re.search("nothing to undo|already been|--no-backup", str(error)), str(error)
            )
            return
        join, result = self.joins[name], None
        with killed_at(kill) if kill is not None else nullcontext():
            result = undo(self.folder, backup=backup)
        after = state(self.folder)
        self.say("  of the join at", join.moment, result and dict(result.skipped))
        self.seen["killed undo" if not result else "undo" if result.complete else "skip"] += 1
        self.check_that_edits_stay(join, before, after)
        if join.after == before and result:
            self.fail_unless(result.complete and after == join.before, "it is not as it was")
            self.seen["exact undo of a killed run"] += join.was_killed
        join.after = after if join.after == before and not result else None
        join.was_killed |= not result
        for name in self.runs("undo-v1") - self.joins.keys():
            self.joins[name] = Join(
                next(self.moments), before, after if result else None, not result
            )
            self.last_undo = name

    def kill(self, latest):
        return self.chance.randrange(latest) if self.chance.random() < 0.5 else None

    def runs(self, kind="backup-v*"):
        return {path.name for path in self.folder.glob(f".mergecast/{kind}/*")}

    def tokens_in_listed_files(self):
        listed = {file.path for file in self.manifest.files}
        return tokens_in(
            {name: each for name, each in state(self.folder).items() if name in listed}
        )

    # What has to hold

    def check_that_nothing_is_lost(self):
        """Staged data and the intent log do not count, as neither is meant to last."""
        files = (
            p
            for p in self.folder.rglob("*")
            if is_file(p) and not re.search("staged-|intents-", str(p))
        )
        found = {token for path in files for token in TOKEN.findall(path.read_bytes())}
        self.fail_unless(self.precious <= found, f"lost: {sorted(self.precious - found)[:3]}")

    def check_that_edits_stay(self, join, before, after):
        for moment, name, made in self.edits:
            if moment < join.moment or before.get(name) != made or after.get(name) == made:
                continue
            # These are states that the join itself may have left, so nothing can tell them apart.
            is_bare = not made or stat.S_ISDIR(made[0])
            is_doubtful = join.was_killed or join.after is None or join.after.get(name) == made
            self.fail_unless(is_bare and (made or is_doubtful), f"undo changed the user's {name}")

    def check_old_or_new(self, before, after):
        for file in self.manifest.files:
            old, now = before.get(file.path), after.get(file.path)
            if not (old and stat.S_ISREG(old[0]) and TOKEN.search(old[2])):
                continue
            is_listed_version = (len(old[2]), old[1]) == (file.size, getattr(file, "mtime_ns", 0))
            versions = old[2], (self.source / file.path).read_bytes()
            self.fail_unless(is_listed_version or now[2] in versions, f"{file.path} is a mixture")


def is_file(path):
    return path.is_file() and not path.is_symlink()


def is_folder(path):
    return path.is_dir() and not path.is_symlink()


def tokens_in(things):
    files = (each[2] for each in things.values() if stat.S_ISREG(each[0]))
    return {token for data in files for token in TOKEN.findall(data)}


@pytest.fixture(autouse=True)
def no_flushing(monkeypatch):
    """A kill loses nothing that was written, so flushes would only slow these tests."""
    monkeypatch.setattr(os, "fsync", lambda _: None)


def play(seeds, parent):
    seen = Counter()
    for seed in seeds:
        history = History(seed, parent / str(seed))
        history.say("seed", seed)
        history.play()
        seen += history.seen
        shutil.rmtree(parent / str(seed))
    return seen


@pytest.mark.timeout(180 + SEEDS)
@pytest.mark.parametrize("half", [0, 1])
def test_nothing_of_the_users_is_lost_and_undo_leaves_their_changes(tmp_path, half):
    seen = play(range(half, SEEDS, 2), tmp_path)
    assert len(seen) == 6
    assert min(seen.values()) >= 5, seen


@pytest.mark.parametrize(
    ("owner", "name", "fault", "verdict"),
    [
        (BackupWriter, "keep", lambda *_: None, "lost|not as it was"),
        (BackupWriter, "outdate", lambda *_: None, "lost"),
        (Intent, "fits", lambda *_: True, "undo changed the user's"),
        (Intent, "fits", lambda *_: False, "not as it was"),
    ],
    ids=["no backup", "a stale backup", "a trusting undo", "a timid undo"],
)
def test_a_planted_fault_is_found(tmp_path, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(AssertionError, match=verdict):
        play(range(400), tmp_path)
