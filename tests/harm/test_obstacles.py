"""What stands in the way is named, and early."""

import re
import sys

import pytest

from support.brokers import wait_for
from support.folders import contents, fingerprint, make_folder

LOCAL = ("--interface", "127.0.0.1")

# Only the product is told that this is Windows, since pathlib and asyncio would act on it.
ON_WINDOWS = """
import os, runpy, socket, sys, types

class Windows(types.ModuleType):
    @property
    def name(self):
        asker = sys._getframe(1).f_globals.get("__package__") or ""
        return "nt" if asker.startswith("mergecast") else "posix"

def forbid_work(event, arguments):
    is_call = event == "socket.connect" and arguments[0].type == socket.SOCK_STREAM
    is_read = event == "open" and "a.bin" in str(arguments[0])
    if is_call or is_read or event == "socket.sendto":
        print("It began to search or to hash:", event, file=sys.stderr, flush=True)
        os._exit(99)

os.__class__ = Windows
sys.addaudithook(forbid_work)
runpy.run_module("mergecast.cli", run_name="__main__")
"""


def names(path, output):
    """A longer path that merely begins with this one does not count."""
    return re.search(re.escape(str(path)) + r"(?![/\w-])", output)


def test_sharing_an_empty_folder_gets_a_note(share, shared, tmp_path):
    sharer = share(make_folder(tmp_path / "disk", {})).program
    output = sharer.stderr.replace(str(tmp_path), "")  # The test's own name is in that path.
    assert re.search(r"^note .*empty", output, re.MULTILINE)
    assert "empty" not in shared.program.stderr


def test_a_file_in_the_place_of_the_folder_s_own_state_is_named(shared, start_join, copy):
    make_folder(copy, {".mergecast": b"mine", "a.bin": b"older"})
    joiner = start_join(shared, copy)
    joiner.process.wait(60)
    assert names(".mergecast", joiner.stdout + joiner.stderr), joiner.stdout + joiner.stderr
    assert "Traceback" not in joiner.stderr
    assert (copy / ".mergecast").read_bytes() == b"mine"
    assert contents(copy)["a.bin"][0] == b"older"  # There is nowhere to keep a backup of it.


@pytest.mark.parametrize("name", ["state", "state/mergecast"])
def test_a_file_in_the_place_of_the_sharer_s_state_is_named(launch, shared, tmp_path, name):
    make_folder(tmp_path, {name: b"mine"})
    sharer = launch("share", shared.folder, *LOCAL)
    wait_for(lambda: sharer.process.poll() is not None or "Serving" in sharer.stdout, "an outcome")
    assert names(tmp_path / name, sharer.stdout + sharer.stderr), sharer.stdout + sharer.stderr
    assert "Traceback" not in sharer.stderr
    assert (tmp_path / name).read_bytes() == b"mine"


@pytest.mark.parametrize("command", ["join", "share", "agent", "undo"])
def test_windows_is_told_at_once_that_repairs_need_posix(
    launch, shared, manifest_of, request, copy, command
):
    before = fingerprint(make_folder(copy, {"a.bin": b"older"}))
    arguments = {"join": [shared.ticket, copy, *LOCAL], "share": [copy, *LOCAL], "undo": [copy]}
    if command == "agent":
        swarm = ["--broker", request.getfixturevalue("mosquitto"), "--swarm", "s", "--id", "a"]
        arguments["agent"] = [*swarm, "--manifest", manifest_of(shared.folder), "--dir", copy]

    program = launch(command, *arguments[command], command=[sys.executable, "-P", "-c", ON_WINDOWS])
    assert "POSIX" in program.finish(2).stderr
    assert fingerprint(copy) == before
