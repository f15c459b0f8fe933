"""The release, installed from this repository's history, and today's code beside it."""

import fcntl
import io
import shutil
import subprocess
import sys
import tarfile
import venv
from dataclasses import dataclass
from functools import cache

from support.programs import ROOT

COMMIT = "c8df29e"
HOME = ROOT / "build" / f"release-{COMMIT}-{sys.implementation.cache_tag}"


@dataclass(frozen=True)
class Install:
    python: tuple[str, ...]

    @property
    def command(self):
        return [*self.python, "-m", "mergecast.cli"]


TODAY = Install((sys.executable, "-P"))
# Isolated, so that neither the current folder nor PYTHONPATH can slip today's code in.
_RELEASE = Install((str(HOME / "env" / "bin" / "python"), "-I"))


def why_unavailable():
    if not shutil.which("git"):
        return "installing the release needs git"
    if subprocess.run(
        ["git", "-C", ROOT, "cat-file", "-e", COMMIT], capture_output=True
    ).returncode:
        return f"commit {COMMIT} is not in this copy's history (try git fetch --unshallow)"
    return None


@cache
def released():
    """Installs it on first use. Other test processes wait, and an install cut short is redone."""
    HOME.parent.mkdir(exist_ok=True)
    with HOME.with_name(f"{HOME.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (HOME / "complete").exists():
            _install()
            (HOME / "complete").touch()
    return _RELEASE


def archive():
    return tarfile.open(fileobj=io.BytesIO(output_of("git", "-C", ROOT, "archive", COMMIT)))


def output_of(*command):
    done = subprocess.run([*map(str, command)], stdin=subprocess.DEVNULL, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout


def _install():
    shutil.rmtree(HOME, ignore_errors=True)
    source = HOME / "source"
    with archive() as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        files.extractall(source)
    venv.create(HOME / "env", symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", _RELEASE.python[0], "install", "--quiet"]
    output_of(*pip, "--no-compile", "--constraint", source / "constraints.txt", source)
    shutil.rmtree(source)
    output_of(*_RELEASE.command, "--version")  # compiles what every command loads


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
