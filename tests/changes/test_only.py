"""Keeping only a part of a share."""

import asyncio
import json

import pytest

from mergecast.agents import Notice, describe, join, undo
from mergecast.protocol import InputError
from support.folders import (
    all_complete,
    contents,
    differences,
    fingerprint,
    make_folder,
    noise,
    repair_all,
)
from support.loopback import HERE, pass_on, shared
from support.shares import ticket_of

FILES = {
    "a-video.bin": noise(900_000, 1),
    "docs/guide.txt": b"read me",
    "docs/big/copy.bin": noise(900_000, 1)[:131_072],
    "docs/empty": None,
    "src/main.py": b"print()",
    "src/notes.txt": b"later",
    "unused": None,
}


@pytest.fixture
def source(tmp_path):
    (make_folder(tmp_path / "source", FILES) / "docs/latest").symlink_to("guide.txt")
    return tmp_path / "source"


def files_in(folder):
    return {path for path, entry in contents(folder).items() if entry}


@pytest.mark.parametrize("via", ["auto", "broadcast"])
@pytest.mark.parametrize(
    ("only", "files"),
    [
        (["docs"], {"docs/guide.txt", "docs/big/copy.bin"}),
        (["/docs/", "!big", "*.py"], {"docs/guide.txt", "src/main.py"}),
        (["*", "!src/", "!big", "!a-*"], {"docs/guide.txt"}),
        (["*", "!*.bin"], {"docs/guide.txt", "src/main.py", "src/notes.txt"}),
    ],
)
async def test_only_those_paths_travel(source, tmp_path, only, files, via):
    result = await pass_on(source, copy := tmp_path / "copy", only=only, via=via)
    assert (result.complete, files_in(copy)) == (True, files)
    assert result.bytes_received <= sum(len(FILES[path]) for path in files) + 10
    assert (copy / "docs/latest").is_symlink()
    assert (copy / "docs/empty").is_dir()
    assert not differences(source, copy, "--existing")


async def test_the_rest_is_left_alone_with_prune_too_and_undo_takes_the_part_back(source, tmp_path):
    rest = {"a-video.bin": b"mine", "src/notes.txt": b"mine", "own/x.txt": b"mine", "unused": None}
    copy = make_folder(tmp_path / "copy", rest | {"src/main.py": b"old", "own/old.py": b"old"})
    before, untouched = contents(copy), fingerprint(copy)
    result = await pass_on(source, copy, only=["*.py"], prune=True)
    assert (result.complete, result.replaced, result.pruned) == (
        True,
        ("src/main.py",),
        ("own/old.py",),
    )
    assert all(fingerprint(copy)[copy / path] == untouched[copy / path] for path in rest)
    undo(copy)
    assert contents(copy) == before


async def test_a_folder_that_is_taken_out_again_is_not_pruned(source, tmp_path):
    copy = make_folder(tmp_path / "copy", {"src/mine.py": b"mine", "src/main.py": b"mine"})
    result = await pass_on(source, copy, only=["*.py", "*.txt", "!src/"], prune=True)
    assert (result.complete, result.replaced, result.pruned) == (True, (), ())


async def test_the_folder_remembers_a_choice_that_fits_also_for_a_new_ticket(source, tmp_path):
    await pass_on(source, copy := tmp_path / "copy", only=["src"])
    with pytest.raises(InputError, match="no listed path fits --only 'scr'"):
        await pass_on(source, copy, only=["scr"])
    make_folder(source, {"src/new.py": b"new"})
    events = []
    assert (await pass_on(source, copy, on_event=events.append)).complete
    assert files_in(copy) == {"src/main.py", "src/notes.txt", "src/new.py"}
    assert Notice("only 'src', as before; --only '*' takes everything") in events

    await pass_on(source, copy, only=["*"])
    assert not (differences(source, copy))
    assert not ((copy / ".mergecast/only-v1").exists())


@pytest.mark.parametrize(
    "record", [b"", b"{", json.dumps({"version": 2, "only": ["src"]}).encode()]
)
async def test_a_choice_that_cannot_be_read_is_not_taken_for_everything(source, tmp_path, record):
    copy = make_folder(tmp_path / "copy", {".mergecast/only-v1": record, "mine": b"mine"})
    with pytest.raises(InputError, match="give --only again"):
        await pass_on(source, copy, prune=True)
    assert files_in(copy) == {"mine"}


async def test_a_part_is_served_when_the_sharer_has_gone(source, tmp_path):
    is_whole = asyncio.Event()
    async with shared(source) as ready:
        options = {"interface": HERE, "only": ["docs"]}
        staying = join(ready.ticket, tmp_path / "first", stay=lambda _: is_whole.set(), **options)
        first = asyncio.create_task(staying)
        await is_whole.wait()
    try:
        assert (await join(ready.ticket, tmp_path / "second", **options)).complete
    finally:
        first.cancel()
        await asyncio.gather(first, return_exceptions=True)
    assert contents(tmp_path / "second") == contents(tmp_path / "first")


def test_a_share_that_expects_it_ends_though_it_stays(launch, source, tmp_path):
    sharer = launch("share", source, "--interface", HERE, "--expect", 2)
    joiner = launch("join", ticket_of(sharer), tmp_path / "copy", "--only", "src", "--stay")
    sharer.finish(timeout=30)
    assert joiner.process.poll() is None


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("via", ["broadcast", "direct"])
async def test_agents_with_parts_beside_one_that_wants_all(
    embedded, source, tmp_path, version, via
):
    folders = [source, *(tmp_path / name for name in ("all", "docs", "src"))]
    own = {2: {"only": ["docs"]}, 3: {"only": ["main.py"]}}
    assert all_complete(
        await repair_all(embedded, describe(source, version=version), folders, own, via=via)
    )
    parts = [files_in(source), {"docs/guide.txt", "docs/big/copy.bin"}, {"src/main.py"}]
    assert [*map(files_in, folders[1:])] == parts


async def test_only_chosen_files_are_named_as_incomplete(embedded, source, tmp_path):
    folders = [tmp_path / "one", tmp_path / "other"]
    results = await repair_all(embedded, describe(source, version=2), folders, only=["big"])
    assert [each.incomplete_files for each in results] == [("docs/big/copy.bin",)] * 2


async def test_a_mistyped_pattern_beside_a_good_one_is_named(source, tmp_path):
    events = []
    await pass_on(source, tmp_path / "copy", only=["src", "./docs", "!x"], on_event=events.append)
    assert Notice("""no listed path fits --only './docs' (the top is "/", not "./")""") in events


@pytest.mark.parametrize("only", [[None], [b"src"], b"src", 5])
async def test_patterns_are_text(source, tmp_path, only):
    with pytest.raises(InputError, match="only takes"):
        await pass_on(source, tmp_path / "copy", only=only)


async def test_one_file_passes_a_remembered_choice_by(source, tmp_path):
    await pass_on(source, copy := tmp_path / "copy", only=["main.py"])
    for shared_path in (source / "docs/guide.txt", source):
        assert (await pass_on(shared_path, copy)).complete
        assert files_in(copy) == {"src/main.py", "guide.txt"}


def test_the_commands(launch, source, tmp_path):
    sharer = launch("share", source, "--interface", HERE, "--expect", 2)
    words = ["join", ticket_of(sharer), tmp_path / "copy", "--only", "src", "--exclude", "*.txt"]
    survey = launch(*words, "--dry-run", "--json").result()
    assert [each["path"] for each in survey["changes"]] == [
        ".",
        "src",
        "src/main.py",
        "src/notes.txt",
    ]
    joiner = launch(*words).finish()
    assert "--exclude does not keep out listed files, such as src/notes.txt;" in joiner.stdout
    assert "The chosen part of" in joiner.stdout
    assert "2 members whole" in sharer.finish().stdout
