"""The README's own commands and Python, run as they are written there."""

import ast
import asyncio
import shlex
import shutil
import signal
from functools import partial

from mergecast.agents import share
from support.folders import contents, make_folder, noise
from support.manual import README, code_blocks, commands
from support.programs import ROOT
from support.shares import ticket_of

FILES = {"a.bin": noise(200_000, 1), "docs/notes.txt": b"ours"}


def test_its_commands(launch, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("MERGECAST_INTERFACE", "127.0.0.1")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    source, copy = make_folder(tmp_path / "source", FILES), tmp_path / "copy"
    sharing, joining, publishing, following, asking, *others = [
        words for block in code_blocks(README, "sh") for words in commands(block)
    ]

    def filled_in(words, **values):
        return [values.get(word, word) for word in words]

    sharer = launch(*filled_in(sharing, DIR=source))
    joined = cli(*filled_in(joining, TICKET=ticket_of(sharer), DIR=copy))
    assert joined.code == 0, joined.err
    assert contents(copy) == contents(source)
    sharer.process.send_signal(signal.SIGINT)
    sharer.finish()

    publisher = launch(*filled_in(publishing, DIR=source))
    follower = launch(*filled_in(following, TICKET=ticket_of(publisher), DIR=copy))
    follower.wait_for_output("is at version 1,")
    assert "1 of 1 machine up to date" in cli(*filled_in(asking, DIR=source), "--wait").out

    assert others
    for words in others:
        run = cli(*words)
        assert (run.code, run.err) == (0, ""), shlex.join(words)
        if "--report" in words:
            assert "<svg" in (tmp_path / words[words.index("--report") + 1]).read_text()


async def test_its_python(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    (program,) = code_blocks(README, "python")
    names = {}
    exec(program, names)
    promised = program.partition("  # ")[2].splitlines()[0]
    assert ast.literal_eval(capsys.readouterr().out) == ast.literal_eval(promised)

    source, ready = make_folder(tmp_path / "source", FILES), asyncio.Future()
    async with asyncio.TaskGroup() as tasks:
        # A ticket that was made on loopback keeps its joiners there too.
        tasks.create_task(share(source, on_ready=ready.set_result, expect=2, interface="127.0.0.1"))
        await names["update"]((await ready).ticket)
    assert capsys.readouterr().out.startswith("True ")
    assert contents(tmp_path / "data") == contents(source)


async def test_the_first_example_of_the_python_page(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    program, names = code_blocks(ROOT / "docs" / "python.md", "python")[0], {}
    exec(program, names)
    names["shared"] = partial(names["shared"], interface="127.0.0.1")
    source, tickets = make_folder(tmp_path / "source", FILES), asyncio.Queue()
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(names["offer"](source, tickets.put))
        assert (await names["fetch"](await tickets.get(), tmp_path / "copy")).complete
    said = capsys.readouterr().out
    assert "would create a.bin\n" in said
    assert said.endswith("200004 of 200004 bytes\n")
