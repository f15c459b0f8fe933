"""Sharing one file, and what links point to."""

import os
import re
import stat

import pytest

from mergecast.agents import describe, undo
from mergecast.protocol import InputError
from support.folders import all_complete, contents, fingerprint, make_folder, noise, repair_all
from support.loopback import HERE, pass_on
from support.shares import ticket_of

IMAGE = noise(300_000)
BLOBS = {"blobs/1a": noise(200_000, 1), "blobs/2b": b"{}"}


@pytest.fixture
def image(tmp_path):
    folder = make_folder(tmp_path / "home", {"disk [1].iso": (IMAGE, 0o640), "diary": b"secret"})
    return folder / "disk [1].iso"


@pytest.fixture
def snapshot(tmp_path):
    """As in a model hub's cache, where each file is a link to a blob."""
    folder = make_folder(tmp_path / "cache", BLOBS | {"snapshots/r/sub": None}) / "snapshots/r"
    (folder / "weights").symlink_to("../../blobs/1a")
    (folder / "sub/config").symlink_to("../../../blobs/2b")
    return folder


def test_one_file_arrives_beside_others_and_leaves_the_folder_as_it_is(launch, image, tmp_path):
    copy = make_folder(tmp_path / "downloads", {"other": b"mine", "sub/more": b"mine"})
    copy.chmod(0o1777)
    os.utime(image, (0, 1000))
    os.utime(image.parent, (0, 2000))
    before, began = fingerprint(copy), copy.stat().st_mtime_ns
    sharer = launch("share", image, "--interface", HERE, "--expect", 2)
    refused = launch("join", ticket := ticket_of(sharer), copy, "--prune").finish(2)
    assert "--prune makes no sense here, as only one file is shared" in refused.stderr
    assert f"{copy / image.name} is whole" in launch("join", ticket, copy).finish().stdout
    assert f"join {ticket} .\n" in sharer.finish().stdout

    arrived = (copy / image.name).stat()
    assert (copy / image.name).read_bytes() == IMAGE
    assert (stat.S_IMODE(arrived.st_mode), arrived.st_mtime) == (0o640, 1000)
    assert stat.S_IMODE(copy.stat().st_mode) == 0o1777
    assert copy.stat().st_mtime_ns >= began
    del before[copy]
    assert before.items() <= fingerprint(copy).items()


@pytest.mark.parametrize("version", [1, 2])
def test_its_manifest_shows_nothing_of_its_neighbours(image, version):
    before = describe(image, version=version)
    make_folder(image.parent, {"another": b"new"}).chmod(0o700)
    assert describe(image, version=version).to_bytes() == before.to_bytes()
    assert [file.path for file in before.files] == [image.name]
    with pytest.raises(InputError, match="is one file"):
        describe(image, version=version, exclude=["*.log"])


async def test_a_named_link_gives_its_name_and_a_link_in_the_way_is_not_written_through(
    image, tmp_path
):
    (latest := tmp_path / "latest.iso").symlink_to(image)
    copy = make_folder(tmp_path / "copy", {"precious": b"mine"})
    (copy / "latest.iso").symlink_to("precious")
    assert (await pass_on(latest, copy)).replaced == ("latest.iso",)
    assert contents(copy) == {"latest.iso": (IMAGE, False), "precious": (b"mine", False)}
    undo(copy)
    assert (copy / "latest.iso").is_symlink()


async def test_a_folder_with_the_file_s_name_stays(image, tmp_path):
    copy = make_folder(tmp_path / "copy", {f"{image.name}/mine": b"mine"})
    before, result = contents(copy), await pass_on(image, copy)
    assert result.problems[image.name].endswith("a folder of that name is in the way")
    assert contents(copy) == before


def test_a_pipe_is_refused_by_its_kind(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="neither a folder nor a regular file"):
        describe(tmp_path / "pipe")


def test_no_ticket_is_written_where_a_followed_link_leads(launch, snapshot):
    (snapshot / "all").symlink_to("../../blobs")
    ticket = snapshot.parents[1] / "blobs/ticket"
    options = "--follow-links", "--ticket-file", ticket
    assert (
        "as all leads to it"
        in launch("share", snapshot, "--interface", HERE, *options).finish(2).stderr
    )
    assert not ticket.exists()


def notices_of(folder, **options):
    events = []
    manifest = describe(folder, version=2, on_event=events.append, **options)
    return manifest, [event.text for event in events if hasattr(event, "text")]


def test_links_that_leave_the_folder_are_warned_of(snapshot):
    (snapshot / "inner").symlink_to("sub/../weights")
    (snapshot / "absolute").symlink_to(snapshot / "sub")
    names = "absolute, sub/config, weights"
    assert notices_of(snapshot)[1] == [
        f"3 links lead out of the folder ({names}); --follow-links sends what they point to"
    ]


@pytest.mark.parametrize("via", ["auto", "broadcast"])
async def test_followed_links_arrive_as_files(snapshot, tmp_path, via):
    (snapshot / "all").symlink_to("../../blobs")
    before = fingerprint(tmp_path / "cache")
    copy = make_folder(tmp_path / "copy", {})
    (copy / "weights").symlink_to(tmp_path / "cache/blobs/2b")
    assert (await pass_on(snapshot, copy, {"follow_links": True}, via=via)).complete
    weights, config = ((data, False) for data in BLOBS.values())
    files = {"weights": weights, "sub/config": config, "all/1a": weights, "all/2b": config}
    assert contents(copy) == files | {"all": None, "sub": None}
    assert fingerprint(tmp_path / "cache") == before


async def test_loops_and_dangling_links_stay_links(snapshot, tmp_path):
    links = {"self": "self", "top": ".", "sub/up": "../..", "root": "/", "lost": "nothing"}
    for path, target in (links | {"a/b": "../b", "b/a": "../a"}).items():
        (snapshot / path).parent.mkdir(exist_ok=True)
        (snapshot / path).symlink_to(target)
    manifest, notices = notices_of(snapshot, follow_links=True)
    assert {link.path for link in manifest.links} == {*links, "a/b/a", "b/a/b"}
    assert [text.partition(" (")[0] for text in notices] == ["7 links lead nowhere or in a circle"]
    assert (await pass_on(snapshot, tmp_path / "copy", {"follow_links": True})).complete


async def test_no_link_leads_to_the_secrets_of_other_shares(snapshot, tmp_path, state_folder):
    await pass_on(snapshot, tmp_path / "first")
    (snapshot / "state").symlink_to(state_folder)
    (snapshot / "record").symlink_to(next(state_folder.rglob("*.json")))
    (snapshot / "own").symlink_to(tmp_path / "first/.mergecast")
    (snapshot / "ticket").symlink_to(tmp_path / "first/.mergecast/ticket-v1")
    (snapshot / "joined").symlink_to(tmp_path / "first")
    await pass_on(snapshot, copy := tmp_path / "copy", {"follow_links": True})
    assert [path for path in contents(copy) if re.search("-v1|record|own|ticket", path)] == []
    assert (copy / "state/mergecast").is_dir()


async def test_an_agent_serves_through_links_and_keeps_them(embedded, snapshot, tmp_path, cli):
    assert (
        cli("manifest", snapshot, "--follow-links", "-o", tmp_path / "m", "--json").json["files"]
        == 2
    )
    manifest, before = describe(snapshot, follow_links=True), fingerprint(tmp_path / "cache")
    folders = [snapshot, tmp_path / "copy"]
    assert all_complete(await repair_all(embedded, manifest, folders, {0: {"follow_links": True}}))
    assert (tmp_path / "copy/weights").read_bytes() == BLOBS["blobs/1a"]
    assert fingerprint(tmp_path / "cache") == before
