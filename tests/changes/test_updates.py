"""An update costs what has changed: not its neighbours, and not the whole manifest."""

import math
import sysconfig
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.agents import describe
from mergecast.protocol import Manifest
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.transfer import folder as folder_module
from mergecast.protocol.transfer import manifest_diff
from mergecast.protocol.transfer.fetching import Fetcher, answer
from mergecast.protocol.transfer.manifest_diff import Form, Forms, ManifestPatch
from simulator.lines import Line
from simulator.rooms import ShareRoom
from support.folders import all_complete, differences, make_folder, noise, repair_all
from support.loopback import pass_on

SMALL_FILES = {f"d{n % 7}/file-{n}": noise(2000, n) for n in range(600)}
HOLDER = Address("holder", "0" * 24)


@pytest.fixture
def source(tmp_path):
    return make_folder(tmp_path / "source", SMALL_FILES)


@pytest.fixture
def manifest_bytes(monkeypatch):
    """The length of each part that a holder in this process sends."""
    lengths = []

    def counted(*arguments):
        lengths.append(len((part := answer(*arguments)).payload))
        return part

    monkeypatch.setattr(folder_module, "answer", counted)
    return lengths


@pytest.mark.parametrize("via", ["auto", "broadcast"])
async def test_one_small_file_travels_without_its_neighbours(source, tmp_path, via, manifest_bytes):
    copy, text = tmp_path / "copy", describe(source, version=2).to_bytes()
    assert (await pass_on(source, copy, via=via)).bytes_received == 600 * 2000 or via != "auto"
    assert 0 < sum(manifest_bytes) < 0.45 * len(text)

    manifest_bytes.clear()
    assert (await pass_on(source, copy, via=via)).bytes_received == 0
    assert not manifest_bytes

    make_folder(source, {"d3/file-10": b"edited", "d0/a new one": b"added"})
    assert (await pass_on(source, copy, via=via)).bytes_received <= 2 * len(b"edited")
    assert 0 < sum(manifest_bytes) < 0.05 * len(text)
    assert not differences(source, copy)


@pytest.mark.parametrize(
    "harm", [lambda _: b"", lambda r: r[:-900], lambda r: r.replace(b"d3", b"d9")]
)
async def test_a_damaged_record_of_the_last_manifest_costs_only_a_fetch(source, tmp_path, harm):
    await pass_on(source, copy := tmp_path / "copy")
    record = copy / ".mergecast/manifest-v1"
    record.write_bytes(harm(whole := record.read_bytes()))
    assert (await pass_on(source, copy)).complete
    assert not differences(source, copy)
    assert (record.read_bytes(), record.stat().st_mode & 0o777) == (whole, 0o600)


async def test_agents_that_each_lack_another_file_of_a_pack_share_one_short_row(embedded, tmp_path):
    files = {f"file-{n}": noise(3000, n) for n in range(20)}
    source = make_folder(tmp_path / "source", files)
    copies = [make_folder(tmp_path / f"c{n}", files | {f"file-{n}": b"old"}) for n in range(3)]
    results = await repair_all(embedded, describe(source, version=2), [source, *copies])
    assert all_complete(results)
    assert (results[0].sum_rate, sum(each.bytes_sent for each in results)) == (1, 3000)


async def test_real_sources_with_an_edit_at_the_top_of_each_large_one(tmp_path):
    library = Path(sysconfig.get_path("stdlib"), "asyncio")
    source = copytree(library, tmp_path / "source", ignore=ignore_patterns("__pycache__"))
    (large := source / "all.py").write_bytes(b"".join(map(Path.read_bytes, source.glob("*.py"))))
    await pass_on(source, copy := tmp_path / "copy")
    large.write_bytes(b"# A new first line.\n" + large.read_bytes())
    assert (await pass_on(source, copy)).bytes_received == 65536 < large.stat().st_size / 4
    assert not differences(source, copy)


@given(st.lists(st.tuples(st.integers(0, 30_000), st.integers(0, 900), st.binary()), max_size=4))
def test_a_difference_gives_the_holder_s_text_whatever_came_before(edits):
    text = bytearray(earlier := noise(15_000).hex().encode())
    for at, cut, inserted in edits:
        text[at : at + cut] = inserted
    forms = Forms(bytes(text))
    difference = ManifestPatch(earlier, forms.content(Form.INDEX, 0))
    assert difference.completed(forms.content(Form.SEGMENTS, difference.held)) == text


def test_askers_with_many_earlier_versions_cost_one_difference_each(monkeypatch):
    forms, made = Forms(noise(50_000).hex().encode()), []
    monkeypatch.setattr(manifest_diff, "compress", lambda data: made.append(data) or data)
    for held in 3 * [*range(1, 101)]:
        forms.content(Form.SEGMENTS, held)
    assert len(made) == 100
    for held in range(101, 1000):
        forms.content(Form.SEGMENTS, held)
    assert sum(map(len, forms._differences.values())) <= 32 << 20


@pytest.mark.parametrize("index", [b"odd", b"\xff" * 8 * 2000, bytes(8)])
def test_after_a_wrong_index_the_whole_manifest_is_fetched(source, index):
    manifest = describe(source, version=2)
    fetcher, forms = Fetcher(manifest.digest, manifest.to_bytes()), Forms(manifest.to_bytes())
    asked, now, fetched = [], 0, None
    while not fetched and now < 100:
        fetch = fetcher.request([HOLDER], lambda _: True, now := now + 5, 1)
        asked.append(fetch.form)
        part = answer(fetch, manifest.digest, forms, 100_000)
        if fetch.form == Form.INDEX:
            part = Frame(FrameKind.MANIFEST, manifest.digest[:32], Form.INDEX, len(index), 0, index)
        try:
            fetched = fetcher.receive(part, now)
        except MessageError:
            asked.append("refused")
    assert isinstance(fetched, Manifest)
    assert asked.count(Form.INDEX) == 1


def wired_room(joiners, pieces=128):
    room = ShareRoom(joiners, pieces, rate=100e6)
    return room, lambda: sum(each.uplink.bytes_carried for each in room.machines) / room.size


def test_joiners_that_come_together_share_one_copy_without_trying_pulls():
    room, copies = wired_room(3)
    room.run()
    assert copies() < 1.3
    assert [(m.reason, m.counters.pieces_pulled) for m in room.joiners] == [(Reason.SPARING, 0)] * 3


@pytest.mark.parametrize("cause", ["alone", "slow multicast", "no multicast"])
def test_otherwise_they_pull_after_a_moment(cause):
    room, _ = wired_room(1 if cause == "alone" else 3)
    room.broker.group_line = Line(room.clock, 6e6 if cause == "slow multicast" else math.inf)
    for machine in room.joiners:
        machine.is_deaf = cause == "no multicast"
    assert room.run() < 2
    assert all(machine.counters.pieces_pulled >= 128 for machine in room.joiners)


def test_a_small_update_costs_no_trains():
    room, _ = wired_room(3)
    for machine in room.joiners:
        machine.disk.extents = dict(list(room.truth.items())[2:])
    room.run()
    assert ({machine.reason for machine in room.joiners}, room.broadcast_bytes) == (
        {Reason.SMALL},
        0,
    )
