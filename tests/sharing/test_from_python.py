"""The Python functions, as a program that has read only the manual would call them."""

import asyncio
import dataclasses
import typing

import pytest

from mergecast import agents, protocol
from mergecast.agents import InputError, Recovered, describe, dry_run, join, share, shared
from mergecast.agents.arguments import public
from support.folders import contents, make_folder, noise
from support.programs import ROOT

LOCAL = {"interface": "127.0.0.1"}
FILES = {"a.bin": noise(300_000, 1), "b.log": b"ours", "docs/c.txt": b"notes"}


@pytest.fixture
def source(tmp_path):
    return make_folder(tmp_path / "source", FILES)


async def test_a_block_shares_and_async_callbacks_get_all_in_order(source, tmp_path):
    plain, awaited, results = [], [], asyncio.Queue()

    async def later(event):
        await asyncio.sleep(0.05)
        awaited.append(event)

    def on_event(event):
        plain.append(event)
        return later(event)

    async with shared(source, rate="90Mbit", on_result=results.put, **LOCAL) as ready:
        assert (await join(ready.ticket, tmp_path / "copy", on_event=on_event)).complete
        assert awaited == plain
        assert (await results.get()).complete
    assert contents(tmp_path / "copy") == contents(source)
    last = [each for each in plain if isinstance(each, Recovered)][-1]
    assert last.bytes_done == last.bytes_total == sum(map(len, FILES.values()))
    assert last == Recovered(last.done, last.total), "as earlier programs compare them"
    with pytest.raises(agents.SwarmError):
        await join(ready.ticket, tmp_path / "late", timeout="0.5")


async def test_an_async_on_ready_may_join_its_own_share(source, tmp_path):
    async def on_ready(ready):
        await join(ready.ticket, tmp_path / "copy", only="*.log")

    assert len(await share(source, on_ready=on_ready, expect="2", **LOCAL)) == 2
    assert list(contents(tmp_path / "copy")) == ["b.log"]


async def test_a_block_with_expect_waits_for_the_joiners(source, tmp_path):
    async with shared(source, expect=2, **LOCAL) as ready:
        joining = asyncio.create_task(join(ready.ticket, tmp_path / "copy"))
    assert (await joining).complete


async def test_errors_come_out_as_they_are_and_leave_no_task(source, tmp_path):
    async def fails(_):
        raise KeyError

    before = asyncio.all_tasks()
    with pytest.raises(KeyError):
        await share(source, on_ready=fails, **LOCAL)
    with pytest.raises(ZeroDivisionError):
        async with shared(source, **LOCAL):
            raise ZeroDivisionError
    with pytest.raises(InputError, match="absent"):
        async with shared(tmp_path / "absent", **LOCAL):
            pass
    assert asyncio.all_tasks() == before


async def test_a_dry_run_tells_what_would_change_and_changes_nothing(source, tmp_path):
    copy = make_folder(tmp_path / "copy", {"b.log": b"mine", "extra": b"x"})
    before = contents(copy)
    async with shared(source, **LOCAL) as ready:
        found = await dry_run(ready.ticket, copy, prune=True)
        assert {("repair", "b.log"), ("create", "a.bin"), ("prune", "extra")} <= set(found.changes)
        assert (found.complete, contents(copy)) == (False, before)
        assert not (copy / ".mergecast").exists()
        assert await dry_run(ready.manifest, copy, prune=True) == found
        await join(ready.ticket, copy, prune=True)
        assert (await dry_run(None, copy, prune=True)).complete


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rate", each) for each in ("fast", "90", [], b"90Mbit", 1, float("nan"), 10**400)),
        *(("peer_timeout", each) for each in ("soon", None, -1)),
        *(("expect", each) for each in ("two", 2.5)),
        ("port", "http"),
        ("exclude", [3]),
        ("via", 1),
        ("id", 1.5),
        ("broker", 1883),
        ("manifest", "manifest.json"),
        ("on_event", "print"),
    ],
)
async def test_a_wrong_argument_is_an_input_error(source, name, value):
    with pytest.raises(InputError, match=name.replace("_", ".")):
        await share(source, on_ready=pytest.fail, **LOCAL, **{name: value})


def test_describe_takes_a_size_and_one_pattern_as_text(source):
    manifest = describe(source, piece_size="128KiB", exclude="*.log")
    assert (manifest.piece_size, len(manifest.files)) == (128 * 1024, 2)
    with pytest.raises(InputError, match="async"):
        describe(source, on_event=asyncio.sleep)


def test_the_errors_are_there_and_each_field_of_an_event_is_documented():
    for name in ("MergecastError", "InputError", "SwarmError"):
        assert getattr(agents, name) is getattr(protocol, name)
    exported = {getattr(agents, name) for name in agents.__all__}
    page = (ROOT / "docs" / "python.md").read_text()
    for kind in set(typing.get_args(agents.Event)) & exported:
        (row,) = (line for line in page.splitlines() if line.startswith(f"| `{kind.__name__}`"))
        fields = (each.name for each in dataclasses.fields(kind) if each.name[0] != "_")
        assert [name for name in fields if f"`{name}`" not in row] == [], kind


async def test_a_plain_callback_that_fails_during_hashing_stops_the_share(source):
    def fails(event):
        if isinstance(event, agents.Hashed):
            raise KeyError

    with pytest.raises(KeyError):
        await asyncio.wait_for(share(source, on_ready=print, on_event=fails, **LOCAL), 60)


@pytest.mark.parametrize("error", [agents.SwarmError, asyncio.CancelledError])
async def test_an_async_callback_hears_the_last_words_of_a_run_that_ends_badly(error):
    heard = []

    async def hear(event):
        heard.append(event)

    @public()
    async def run(*, on_event):
        await asyncio.to_thread(on_event, "from a thread")
        on_event("replaced a file")
        raise error

    with pytest.raises(error):
        await run(on_event=hear)
    assert heard == ["from a thread", "replaced a file"]


async def test_an_error_about_an_argument_shows_no_secret(source):
    with pytest.raises(InputError, match=r"not list$"):
        await share(source, on_ready=print, broker=["mqtt://me:secret@127.0.0.1", 5])
    with pytest.raises(InputError, match=r"not bytes$"):
        await agents.status(b"secret")


def test_the_plain_functions_check_their_arguments_too(source):
    for wrong in (
        lambda: agents.undo(5),
        lambda: agents.undo("a\0"),
        lambda: agents.undo(source, backup=1),
        lambda: agents.backups(None),
        lambda: agents.remove_backups(source, [1]),
        lambda: describe(source, leave_out=None),
    ):
        with pytest.raises(InputError, match="takes a"):
            wrong()
    assert len(describe(source, leave_out=str(source / "b.log")).files) == 2


async def test_no_flag_loses_data_by_being_text_or_none(source, tmp_path):
    copy = make_folder(tmp_path / "copy", {"b.log": b"mine", "extra": b"x"})
    async with shared(source, **LOCAL) as ready:
        with pytest.raises(InputError, match="prune takes true or false"):
            await join(ready.ticket, copy, prune="never")
        result = await join(ready.ticket, copy, prune="no", backup=None)
    assert (result.pruned, result.replaced, bool(result.backup)) == ((), ("b.log",), True)
