"""These tests know only the commands, so they hold however the code behind them is arranged."""

import json
import os
import secrets
from types import SimpleNamespace

import pytest

from support import mounts as namespaces
from support.folders import fingerprint, make_folder, noise
from support.programs import MERGECAST, Program

LOCAL = ("--interface", "127.0.0.1")
FILES = {"a.bin": noise(300_000, 1), "docs/b.bin": noise(200_000, 2), "docs/c.txt": b"shared"}
LONG_AGO_NS = 1_700_000_001_987_654_321  # Any file system with coarser times has to cut this.


def _invitation(sharer, folder):
    sharer.wait_for_output('"ticket"')
    return SimpleNamespace(
        program=sharer, folder=folder, ticket=json.loads(sharer.stdout)["ticket"]
    )


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def copy(tmp_path):
    return tmp_path / "copy"


@pytest.fixture(scope="session")
def make_source():
    """Makes a folder whose times no file that a test writes later can have by chance."""

    def make(folder, entries=FILES):
        for path in [make_folder(folder, entries), *folder.rglob("*")]:
            os.utime(path, ns=(LONG_AGO_NS, LONG_AGO_NS), follow_symlinks=False)
            if path.is_dir():
                path.chmod(0o755)
        return folder

    return make


@pytest.fixture(scope="module")
def shared(tmp_path_factory, make_source):
    """One share of FILES, for the tests that neither change nor stop it."""
    scratch = tmp_path_factory.mktemp("shared")
    source = make_source(scratch / "source")
    sharer = Program("share", source, *LOCAL, "--json", env={"XDG_STATE_HOME": str(scratch)})
    try:
        yield _invitation(sharer, source)
    finally:
        sharer.close()


@pytest.fixture
def share(launch):
    def start(folder, *options):
        return _invitation(launch("share", folder, *LOCAL, "--json", *options), folder)

    return start


@pytest.fixture
def start_join(launch):
    def start(shared, folder, *options, command=MERGECAST):
        return launch("join", shared.ticket, folder, *LOCAL, *options, command=command)

    return start


@pytest.fixture
def join(cli):
    """Joins in this process, which saves the time that a start takes."""

    def run(shared, folder, *options, code=0):
        done = cli("join", shared.ticket, folder, *LOCAL, *options)
        assert done.code == code, done.out + done.err
        return done

    return run


@pytest.fixture
def manifest_of(cli, tmp_path):
    def write(folder, version=2):
        path = tmp_path / f"manifest-{secrets.token_hex(4)}.json"
        assert cli("manifest", folder, "-o", path, "--manifest-version", version).code == 0
        return path

    return write


@pytest.fixture
def start_agent(launch, request):
    def start(manifest, folder, *options, expect=2):
        broker = request.getfixturevalue("mosquitto")
        swarm = ("--broker", broker, "--swarm", "s", "--id", folder.name, "--expect", expect)
        return launch("agent", *swarm, "--manifest", manifest, "--dir", folder, *LOCAL, *options)

    return start


@pytest.fixture
def repair(share, join, manifest_of, start_agent):
    """Makes `folder` a copy by a command such as "join --in-place", and gives its stdout."""

    def run(command, source, folder, *options):
        name, *flags = command.split()
        if name == "join":
            return join(share(source), folder, *flags, *options).out
        manifest = manifest_of(source)
        giver, taker = (
            start_agent(manifest, source),
            start_agent(manifest, folder, *flags, *options),
        )
        taker.finish()
        giver.finish()
        return taker.stdout

    return run


@pytest.fixture
def users_part():
    """A folder's fingerprint without its own `.mergecast`, where any run may keep notes."""

    def take(folder):
        own = folder / ".mergecast"
        return {path: v for path, v in fingerprint(folder).items() if not path.is_relative_to(own)}

    return take


@pytest.fixture
def mounts():
    if reason := namespaces.why_unavailable():
        pytest.skip(reason)
    with namespaces.Mounts() as namespace:
        yield namespace


@pytest.fixture
def inside(mounts, launch, start_join):
    """The commands, run to their end where the mounts can be seen."""
    command = mounts.command(*MERGECAST)
    return SimpleNamespace(
        join=lambda *words, code=0: start_join(*words, command=command).finish(code),
        undo=lambda folder: launch("undo", folder, command=command).finish(),
    )
