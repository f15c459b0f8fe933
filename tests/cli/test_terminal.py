"""Progress, the help and completion."""

import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from rich.console import Console

from mergecast.agents import Hashed, Notice, Recovered, StillHashing, Waiting
from mergecast.cli import progress
from mergecast.cli.board import Board
from mergecast.cli.main import COMMANDS
from mergecast.cli.terminal import Terminal

MIB = 1024 * 1024


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(progress, "time", clock := Clock())
    return clock


def board_on(screen, **options):
    terminal = Terminal()
    terminal.console = Console(file=screen, width=100, **options)
    return Board(terminal, shows_members=False)


def received(mebibytes):
    return Recovered(mebibytes, 100, mebibytes * MIB, 100 * MIB)


def test_without_a_terminal_a_line_comes_now_and_then_and_at_the_end(clock):
    with board_on(screen := io.StringIO()) as board:
        board(Hashed(4, 4, MIB, MIB))
        for clock.now in range(1, 101):
            board(received(clock.now))
    lines = screen.getvalue().splitlines()
    assert lines[0] == "11%     received: 11 MiB of 100 MiB, 1 MiB/s, 1 min 29 s left"
    assert lines[-1] == "100%    received: 100 MiB of 100 MiB, 1 MiB/s"
    assert len(lines) == 12


def test_a_bar_has_bytes_speed_and_time_and_gives_the_cursor_back(clock):
    screen = io.StringIO()
    with board_on(screen, force_terminal=True, _environ={"TERM": "xterm"}) as board:
        board(Hashed(1, 4, MIB, 4 * MIB))
        for clock.now in range(1, 5):
            board(received(10 * clock.now))
        board(Notice("news"))
        board._meters._bars.refresh()
    shown = screen.getvalue()
    assert re.search(r"received.* 40%.* 40 MiB of 100 MiB, 10 MiB/s, 6 s left", shown)
    assert shown.count("\x1b[?25l") == shown.count("\x1b[?25h") == 2


def test_passing_notices_are_told_by_their_type_and_not_their_words():
    with board_on(screen := io.StringIO()) as board:
        for event in (Waiting("a"), StillHashing("b"), Notice("waiting for x-123abc~0f0f")):
            board(event)
    assert screen.getvalue() == "note    waiting for x-123abc\n"


def test_the_help_has_the_everyday_commands_first_and_all_of_them_once(cli):
    text = cli("--help").out
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.M)) == sorted(COMMANDS)
    marks = "Everyday", "  share ", "  undo ", "Planning", "  solve ", "implementers", "  broker "
    assert sorted(marks, key=text.index) == list(marks)


@pytest.mark.parametrize(
    ("line", "offers"),
    [
        ("s", "share status solve swarm"),
        ("join T D --pr", "--prune"),
        ("share Mak", ""),
        ("join --via b", "broadcast"),
    ],
)
def test_bash_completes_commands_and_options(line, offers):
    """With no offers, bash completes file names itself."""
    words = ["mergecast", *line.split()]
    script = f"""
        source <(mergecast --show-completion; true)
        COMP_WORDS=({" ".join(words)}) COMP_CWORD={len(words) - 1}
        $(complete -p mergecast | grep -o '_mergecast\\w*') mergecast
        echo "${{COMPREPLY[*]}}"; complete -p mergecast
    """
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env={"PATH": path}, capture_output=True, text=True
    )
    assert (done.stdout.splitlines()[0], done.stderr) == (offers, "")
    assert "-o default" in done.stdout
