"""Once a folder is whole, it is the user's again, and whoever stays only serves it."""

import signal

import pytest

from support.brokers import wait_for
from support.folders import contents, spoil


def edit(folder):
    spoil(folder / "docs/b.bin", 70_000)


def edit_and_add(folder):
    edit(folder)
    (folder / "added later.txt").write_bytes(b"mine")


def delete(folder):
    (folder / "docs/b.bin").unlink()


def names_the_change(stayer):
    lines = (stayer.stdout + stayer.stderr).splitlines()
    return any("docs/b.bin" in line and "changed" in line for line in lines)


@pytest.mark.parametrize(
    ("command", "options", "change"),
    [
        ("join", ["--no-backup"], edit),
        ("join", ["--prune"], edit_and_add),
        ("join", [], delete),
        ("agent", ["--prune"], edit_and_add),
    ],
    ids=lambda value: "".join(value) if isinstance(value, list) else None,
)
def test_a_stayer_leaves_later_changes_alone_and_names_them(
    command,
    options,
    change,
    make_source,
    share,
    start_join,
    manifest_of,
    start_agent,
    users_part,
    copy,
    tmp_path,
):
    source, late = make_source(tmp_path / "source"), tmp_path / "late"
    if command == "join":
        shared = share(source)
        giver, stayer = shared.program, start_join(shared, copy, "--stay", "--json", *options)
    else:
        manifest = manifest_of(source)
        giver = start_agent(manifest, source, "--stay")
        stayer = start_agent(manifest, copy, "--stay", "--json", *options)
    stayer.wait_for_output('"complete": true')
    change(copy)
    changed, before = contents(copy), users_part(copy)

    newcomer = (
        start_join(shared, late) if command == "join" else start_agent(manifest, late, expect=3)
    )
    newcomer.finish()
    assert contents(late) == contents(source)
    wait_for(lambda: names_the_change(stayer) or users_part(copy) != before, "the note", 20)
    stayer.process.send_signal(signal.SIGINT)
    stayer.finish(0)

    is_kept = contents(copy) == changed  # A comparison of so many bytes is slow to explain.
    assert is_kept, "the user's change was taken back"
    assert users_part(copy) == before
    assert names_the_change(stayer)
    for program in (giver, stayer, newcomer):
        assert "corrupt data" not in program.stdout + program.stderr
