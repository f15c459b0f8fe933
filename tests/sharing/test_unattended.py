"""Nobody reads the output, or somebody changes the folder."""

import os
import re
import subprocess
import sys

import pytest

from mergecast.cli.output import MAX_BACKLOG
from support.folders import contents, make_folder, noise
from support.programs import MERGECAST
from support.shares import ticket_of

HERE = ("--interface", "127.0.0.1")
FLOOD = f"""
import os, sys
from mergecast.cli.output import dispensable
with dispensable(was_stopped=lambda: True):
    for _ in range({MAX_BACKLOG} // 100):
        print("x" * 400)
    os.write(2, b"done")
"""


@pytest.fixture
def original(tmp_path):
    return make_folder(
        tmp_path / "original", {"kept.bin": noise(300_000), "new.bin": noise(200_000)}
    )


def test_a_share_outlasts_the_reader_of_its_output(original, tmp_path, launch):
    command = [*MERGECAST, "share", original, *HERE, "--expect", "3"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as sharer:
        try:
            head = b"".join(sharer.stdout.readline() for _ in range(3)).decode()
            sharer.stdout.close()
            ticket = re.search(r"join (\w+)", head)[1]
            launch("join", ticket, tmp_path / "first").finish()
            full_disk = ["sh", "-c", 'exec "$@" >/dev/full 2>&-', "sh", *MERGECAST]
            launch("join", ticket, tmp_path / "second", "--json", command=full_disk).finish()
            assert sharer.wait(60) == 0
        finally:
            sharer.kill()
    assert contents(tmp_path / "first") == contents(tmp_path / "second") == contents(original)


def test_a_reader_that_stops_reading_holds_nothing_up():
    unread, pipe = os.pipe()
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", FLOOD], stdout=pipe, stderr=subprocess.PIPE, timeout=60
        )
    finally:
        os.close(unread)
        os.close(pipe)
    assert (done.returncode, done.stderr) == (0, b"done")


@pytest.mark.parametrize("via", ["auto", "broadcast"])
def test_a_joiner_is_told_of_a_rewritten_file_and_does_not_wait_for_it(
    original, tmp_path, launch, via
):
    ticket = ticket_of(launch("share", original, *HERE, "--via", via))
    (original / "new.bin").write_bytes(bytes(range(200)) * 1000)
    joiner = launch("join", ticket, tmp_path / "copy", "--timeout", 3600, "--json")
    assert joiner.result(3)["incomplete_files"] == ["new.bin"]
    assert "new.bin changed at the sharer" in joiner.stderr
    assert (tmp_path / "copy" / "kept.bin").read_bytes() == (original / "kept.bin").read_bytes()


def test_the_neighbours_of_a_rewritten_small_file_are_not_named(tmp_path, launch):
    original = make_folder(tmp_path / "original", {f"{n}.txt": noise(100 + n) for n in range(5)})
    ticket = ticket_of(launch("share", original, *HERE))
    (original / "2.txt").write_bytes(b"other")
    joiner = launch("join", ticket, tmp_path / "copy", "--json")
    assert joiner.result(3)["incomplete_files"] == ["2.txt"]
    assert "  2.txt changed at the sharer" in joiner.stderr
    assert launch("doctor", ticket, "--json").result()["checks"][-1]["name"] == "folder"


def test_joiners_are_told_before_anybody_reads_the_file(original, tmp_path, launch):
    ticket = ticket_of(launch("share", original, *HERE))
    joiner = launch("join", ticket, tmp_path / "copy", "--stay")
    joiner.wait_for_output("Serving later arrivals")
    (original / "new.bin").write_bytes(b"other")
    joiner.wait_for_output("new.bin changed at the sharer")
    launch("join", ticket, tmp_path / "late").finish()
    assert contents(tmp_path / "late") == contents(tmp_path / "copy")
