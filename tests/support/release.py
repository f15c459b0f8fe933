"""The releases, installed from this repository's history, and today's code beside them."""

import fcntl
import io
import shutil
import stat
import subprocess
import sys
import tarfile
import venv
from dataclasses import dataclass
from functools import cache

import pytest

from support.programs import ROOT


class Install:
    python: tuple[str, ...]

    @property
    def command(self):
        return [*self.python, "-m", "mergecast.cli"]


class _Today(Install):
    python = (sys.executable, "-P")


@dataclass(frozen=True)
class Release(Install):
    commit: str
    cases: int
    """How many its conformance suite has, so that none goes unrun unnoticed."""

    def __str__(self):
        return self.commit

    @property
    def home(self):
        return ROOT / "build" / f"release-{self.commit}-{sys.implementation.cache_tag}"

    @property
    def python(self):
        """Isolated, so that neither the current folder nor PYTHONPATH can slip today's code in."""
        return (str(self.home / "env" / "bin" / "python"), "-I")

    def archive(self):
        content = output_of("git", "-C", ROOT, "archive", self.commit)
        return tarfile.open(fileobj=io.BytesIO(content))


TODAY = _Today()
# Oldest first. A line here is all that it takes to hold today's code to another release.
RELEASES = (
    Release("c8df29e", cases=95),
    Release("bea7738", cases=117),
)
FIRST = RELEASES[0]
COMMIT = FIRST.commit


def since(commit):
    """The release with this commit, and all later ones."""
    return RELEASES[[each.commit for each in RELEASES].index(commit) :]


def against(*releases):
    """Marks a test that is not for every release, which is the default."""
    return pytest.mark.parametrize("release", releases, indirect=True, ids=str)


def why_unavailable(release=FIRST):
    if not shutil.which("git"):
        return "installing a release needs git"
    if subprocess.run(
        ["git", "-C", ROOT, "cat-file", "-e", release.commit], capture_output=True
    ).returncode:
        return f"commit {release.commit} is not in this copy's history (try git fetch --unshallow)"
    return None


@cache
def released(release=FIRST):
    """Installs it on first use. Other test processes wait, and an install cut short is redone."""
    home = release.home
    home.parent.mkdir(exist_ok=True)
    with home.with_name(f"{home.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (home / "complete").exists():
            _install(release)
            (home / "complete").touch()
    return release


def output_of(*command):
    done = subprocess.run([*map(str, command)], stdin=subprocess.DEVNULL, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout


def _install(release):
    shutil.rmtree(release.home, ignore_errors=True)
    source = release.home / "source"
    with release.archive() as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        files.extractall(source)
    venv.create(release.home / "env", symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", release.python[0], "install", "--quiet"]
    output_of(*pip, "--no-compile", "--constraint", source / "constraints.txt", source)
    shutil.rmtree(source)
    output_of(*release.command, "--version")  # compiles what every command loads


def lost_fields(then, now):
    """The fields of one JSON value that another lacks, or has with another type."""
    return sorted(set(_fields(then, "")) - set(_fields(now, "")))


def _fields(value, path):
    yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"
    if isinstance(value, list):
        for item in value:
            yield from _fields(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(".dropped"):  # its keys vary by run
        for name, item in value.items():
            yield from _fields(item, f"{path}.{name}")


def changed_values(then, now, path=""):
    """Where one JSON value differs from another, apart from fields that were added."""
    if isinstance(then, dict) and isinstance(now, dict):
        pairs = [(f"{path}.{name}", then[name], now.get(name, "absent")) for name in then]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        pairs = [(f"{path}[{at}]", *pair) for at, pair in enumerate(zip(then, now, strict=True))]
    else:
        return [] if then == now else [f"{path}: {then!r} became {now!r}"]
    return [change for where, old, new in pairs for change in changed_values(old, new, where)]


def contents(folder):
    """What a repair must reproduce: each file's bytes and executable bit, and each folder."""
    return {
        str(name): path.is_file() and (path.read_bytes(), bool(path.stat().st_mode & 0o100))
        for path in folder.rglob("*")
        if (name := path.relative_to(folder)).parts[0] != ".mergecast"
    }


def snapshot(folder):
    """What an undo must put back: each path's mode and, but for folders, its time and content."""

    def facts(path):
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            return status.st_mode
        content = path.readlink() if path.is_symlink() else path.read_bytes()
        return status.st_mode, status.st_mtime_ns, content

    return {name: facts(folder / name) for name in contents(folder)}


def damaged_copies(original, count, piece_size):
    """Each has pieces that no other has, so all must send. Each also lacks pieces that all the
    others have, so coding pays, and each version has to decode the other's combinations."""
    whole = (original / "big.bin").read_bytes()
    for seat in range(count):
        folder = shutil.copytree(original, original.with_name(f"copy-{seat}"))
        data = bytearray(whole)
        for number, start in enumerate(range(0, len(whole), piece_size)):
            is_rare, is_ours = number // count % 2 == 0, number % count == seat
            if is_rare != is_ours:
                data[start] ^= 0xFF
        (folder / "big.bin").write_bytes(data)
        for number in range(seat, 20, count):  # nobody has a whole pack of these
            (folder / "small" / str(number)).unlink()
        shutil.rmtree(folder / ("bin", "Zoë")[seat % 2])
        yield folder
