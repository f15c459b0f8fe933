"""Released agents and today's, in one swarm."""

import json
import random

import pytest

from mergecast.protocol import Plan, solve, verify
from support.brokers import MOSQUITTO, SHIPPED_CONFIGURATION, free_port
from support.programs import ROOT
from support.release import (
    FIRST,
    RELEASES,
    TODAY,
    against,
    changed_values,
    contents,
    damaged_copies,
    lost_fields,
)

GROUP = "239.255.77.1:7701"
KEY = "0123456789abcdef" * 2
PAPER = json.loads((ROOT / "examples" / "paper.json").read_text())["clients"]

# A key only adds to what members do, so the later releases save time by always having one.
with_and_without_a_key = pytest.mark.parametrize(
    ("release", "key"),
    [
        pytest.param(FIRST, None, id=f"{FIRST}, open"),
        *(pytest.param(each, KEY, id=f"{each}, keyed") for each in RELEASES),
    ],
    indirect=["release"],
)


@pytest.fixture
def join(launch, tmp_path):
    """Starts a command in the swarm. The seats take turns at the two ways to give a key."""

    def start(install, words, broker, key, seat=0, host=None):
        options, env = ["--broker", broker, "--swarm", "mixed", "--json"], {}
        if key and seat // 2 % 2:
            (tmp_path / f"key-{seat}").write_text(f"{key}\n")
            options += ["--key-file", tmp_path / f"key-{seat}"]
        elif key:
            env["MERGECAST_KEY"] = key
        command = host.command(*install.command) if host else install.command
        return launch(*words, *options, command=command, env=env)

    return start


@pytest.mark.parametrize(
    ("first", "key", "costs"),
    [("release", None, None), ("today", KEY, {"1": 5, "2": 1, "3": 0.5, "4": 2})],
    ids=["open, on the release's broker", "keyed and priced, on today's broker"],
)
def test_they_agree_on_the_plan_and_both_can_watch(release, launch, join, first, key, costs):
    pair = [release, TODAY] if first == "release" else [TODAY, release]
    listen = f"127.0.0.1:{free_port()}"
    launch("broker", "--listen", listen, command=pair[0].command).wait_for_output("listening")
    url = f"mqtt://{listen}"

    def agent(seat, id_):
        words = ["agent", "--id", id_, "--expect", 4, "--has", ",".join(map(str, PAPER[id_]))]
        words += ["--cost", costs[id_], "--fair"] if costs else []
        return join(pair[seat % 2], words, url, key, seat)

    agents = [agent(seat, id_) for seat, id_ in enumerate("123")]
    watchers = [join(install, ["watch"], url, key) for install in (release, TODAY)]
    for watcher in watchers:
        watcher.wait_for_output("joined", times=3)
    results = [each.result() for each in (*agents, agent(3, "4"))]
    seen = [watcher.result() for watcher in watchers]

    (plan,) = {json.dumps(Plan.from_json(each).to_json()) for each in (*results, *seen)}
    verify(PAPER, Plan.from_json(json.loads(plan)))
    assert results[0]["rates"] == solve(PAPER, costs=costs, fair=bool(costs)).rates
    assert len({each["view"] for each in (*results, *seen)}) == 1
    assert not lost_fields(results[pair.index(release)], results[pair.index(TODAY)])
    assert not changed_values(*seen)


def check_repair(original, folders, results):
    """Seat 0 is the release's, and seat 1 is today's."""
    for folder, result in zip(folders, results, strict=True):
        assert contents(folder) == contents(original)
        assert result["complete"]
        assert min(result["pieces_sent"], result["pieces_recovered"]) > 0
        assert len(result["members"]) == len(folders)
        assert result["rates"] == results[0]["rates"]
    assert results[0]["sum_rate"] < results[0]["uncoded_broadcast"]
    assert not lost_fields(results[0], results[1])


def repair_words(seat, folders, manifest):
    place = ["--manifest", manifest, "--dir", folders[seat]]
    return ["agent", "--id", f"host{seat}.lan", "--expect", len(folders), *place]


@with_and_without_a_key
def test_they_repair_over_mqtt(release, join, mosquitto, original, released_manifest, key):
    manifest, _ = released_manifest()
    folders = list(damaged_copies(original, 4, 64 * 1024))
    agents = [
        join(install, repair_words(seat, folders, manifest), mosquitto, key, seat)
        for seat, install in enumerate([release, TODAY] * 2)
    ]
    check_repair(original, folders, [agent.result() for agent in agents])


@against(FIRST)  # Later releases have a conformance case for large pieces.
def test_they_repair_with_the_largest_pieces(release, join, mosquitto, original, released_manifest):
    (original / "big.bin").write_bytes(random.Random(2).randbytes(6 * 1024 * 1024))
    manifest, _ = released_manifest("--piece-size", "1MiB")
    folders = list(damaged_copies(original, 3, 1024 * 1024))
    agents = [
        join(install, repair_words(seat, folders, manifest), mosquitto, None)
        for seat, install in enumerate([release, TODAY, release])
    ]
    check_repair(original, folders, [agent.result() for agent in agents])


@against(FIRST)  # `test_shares.py` does this for the later ones.
@pytest.mark.usefixtures("start_mosquitto")
@pytest.mark.parametrize(
    ("key", "rate"), [(None, []), (KEY, ["--rate", "50Mbit"])], ids=["open", "keyed, at a set rate"]
)
def test_they_repair_over_lossy_multicast(
    release, launch, join, bridged_hosts, original, released_manifest, tmp_path, key, rate
):
    manifest, _ = released_manifest()
    folders = list(damaged_copies(original, 4, 64 * 1024))
    with bridged_hosts(4) as hosts:
        settings = tmp_path / "mosquitto.conf"
        settings.write_text(
            f"listener 1883 {hosts[0].address}\nallow_anonymous true\n{SHIPPED_CONFIGURATION}"
        )
        launch("-c", settings, command=hosts[0].command(MOSQUITTO)).wait_for_output("running")
        url, agents = f"mqtt://{hosts[0].address}", []
        for seat, (install, host) in enumerate(zip([release, TODAY] * 2, hosts, strict=True)):
            host.lose_multicast(0.05)
            words = [*repair_words(seat, folders, manifest), "--multicast", GROUP, *rate]
            agents.append(join(install, words, url, key, seat, host))
        results = [agent.result() for agent in agents]
    check_repair(original, folders, results)
    for result in results:
        assert not result["served_over_mqtt"]
        assert result["datagrams_sent"] > result["repair_datagrams_sent"] > 0


@with_and_without_a_key
@pytest.mark.parametrize("holder", ["release", "today"])
def test_a_manifest_is_fetched_by_its_digest(
    release, join, mosquitto, original, released_manifest, tmp_path, holder, key
):
    # Long names make the manifest large enough for several messages, at little cost.
    deep = original.joinpath(*[letter * 250 for letter in "abc"])
    for number in range(700):
        (deep / f"{number}-{random.Random(number).randbytes(100).hex()}").mkdir(parents=True)
    manifest, digest = released_manifest()
    assert manifest.stat().st_size > 600_000
    folders = [original, tmp_path / "absent"]
    giver, taker = (release, TODAY) if holder == "release" else (TODAY, release)
    agents = [
        join(giver, repair_words(0, folders, manifest), mosquitto, key),
        join(taker, repair_words(1, folders, digest), mosquitto, key),
    ]
    assert [agent.result()["manifest"] for agent in agents] == [digest, digest]
    assert contents(folders[1]) == contents(original)
