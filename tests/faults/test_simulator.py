import re
from itertools import islice
from types import SimpleNamespace

import pytest

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.membership.liveness import Liveness
from mergecast.protocol.messages.cipher import Cipher
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.multicast.sender import Sender
from mergecast.protocol.negotiation import negotiator
from mergecast.protocol.planning import rates
from mergecast.protocol.planning.coalition import Coalition
from mergecast.protocol.pulling import puller
from mergecast.protocol.pulling.mesh import Mesh
from mergecast.protocol.pulling.puller import Puller
from mergecast.protocol.pulling.pulls import Pulls
from mergecast.protocol.pulling.server import Server
from mergecast.protocol.session.grouping import Grouping
from mergecast.protocol.transfer import exchange, jobs, pieces
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.stages import Finishing
from simulator import paths
from simulator.__main__ import LONG_RUN, outcome_of, report
from simulator.cast import SMALL
from simulator.seeds import CROWDED_SEEDS, SLOW_SEEDS, has_pulls, is_share, scale_of, simulate

BATCH = 50
SMALL_SEEDS = [seed for seed in range(300) if scale_of(seed) is SMALL]


@pytest.mark.parametrize("first", range(0, 200, BATCH))
def test_seeds(first):
    worlds = [simulate(seed) for seed in range(first, first + BATCH)]
    assert sum(len(world.views) > 1 for world in worlds) >= 10, (
        "the faults hardly ever forced a new view"
    )


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(3550, id="a restarted member waits for its former self"),
        pytest.param(7116, id="a piece goes bad just after it came"),
        pytest.param(4454, id="a file goes bad whose pack was refused in part"),
        pytest.param(3771, id="a holder comes back just before the timeout"),
        pytest.param(118, id="a keeper that has stepped aside last spoke in an old view"),
        pytest.param(1749, id="the hello is lost that would end a hold"),
        pytest.param(2365, id="members without groups start a view during a hold"),
        pytest.param(3825, id="a listener misses the hello on which its sender moves on"),
        pytest.param(8735, id="the acceptance of a member that has left is lost in a closed view"),
        pytest.param(9148, id="a piece goes bad and is pulled again after the folder was synced"),
    ],
)
def test_seeds_that_showed_a_fault(seed):
    assert simulate(seed).views


def test_a_seed_replays_exactly(capsys):
    traces = []
    for _ in range(2):
        simulate(7, verbose=True)
        traces.append(
            [line for line in capsys.readouterr().out.splitlines() if " at 0x" not in line]
        )
    assert traces[0] == traces[1] != []


def test_the_long_run_fails_if_a_path_was_never_reached(monkeypatch, capsys):
    """Top-ups make up for a sender that repairs nothing, so only the count of paths shows it."""
    path = "multicast: repair symbol"
    the_rest = [(set(paths.PATHS) - {path}, None)] + [((), None)] * LONG_RUN
    seeds = list(islice((seed for seed in SMALL_SEEDS if path in simulate(seed).reached), 2))
    assert report([*map(outcome_of, seeds), *the_rest]) == 0

    monkeypatch.setattr(Sender, "on_reception", lambda *_: None)
    assert report([*map(outcome_of, seeds), *the_rest]) == 1
    assert re.search(rf"never reached: {path}\n\d+ passed, 0 failed", capsys.readouterr().out)


def plant_wrong_rates(monkeypatch):
    def reversed_rates(parts, *arguments, merged=rates.merged):
        right = merged(parts, *arguments)
        whole = len(right.members) == len(arguments[0])
        return Coalition(right.members, right.rates[:: -1 if whole else 1], right.has, right.size)

    monkeypatch.setattr(rates, "merged", reversed_rates)
    monkeypatch.setattr(negotiator, "_check_for_myself", lambda *_: None)
    monkeypatch.setattr(Code, "first_good_seed", lambda *_: 0)  # the rank check would see it too


def plant_no_repeats(monkeypatch):
    monkeypatch.setattr(Statement, "repeat", lambda self: None)


def plant_endless_patience(monkeypatch):
    monkeypatch.setattr(Liveness, "count_echo", lambda *_: [])


def plant_no_hash_check(monkeypatch):
    monkeypatch.setattr(pieces, "matches", lambda *_: True)


def plant_no_filling(monkeypatch):
    monkeypatch.setattr(jobs, "fill", lambda _: jobs.Result())


def plant_no_second_look(monkeypatch):
    def forget(finishing, ledger, _, on_suspects=Finishing._on_suspects):
        on_suspects(finishing, ledger, jobs.Result())

    monkeypatch.setattr(Finishing, "_on_suspects", forget)


def plant_one_nonce(monkeypatch):
    monkeypatch.setattr(Cipher, "_counters", lambda _, number: [bytes(5)] * number)


def plant_no_flow_control(monkeypatch):
    """Frames go whole and at once, as they do to a member that gives no receipts."""
    monkeypatch.setattr(exchange, "RECEIPTS", "a feature that nobody announces")


@pytest.mark.parametrize(
    ("plant", "verdict"),
    [
        (plant_wrong_rates, "a wrong plan"),
        (plant_no_hash_check, "a wrong byte"),
        (plant_no_filling, "before it was filled"),
        (plant_no_second_look, "knew to be disturbed"),
        (plant_one_nonce, "a nonce came twice"),
        (plant_no_repeats, "stall"),
        (plant_endless_patience, "stall"),
        (plant_no_flow_control, "taken for dead"),
    ],
)
def test_planted_bugs_are_caught_with_their_seed(monkeypatch, plant, verdict):
    plant(monkeypatch)
    seeds = SLOW_SEEDS[:20] if plant is plant_no_flow_control else SMALL_SEEDS
    failures = (failure for _, failure in map(outcome_of, seeds) if failure)
    assert any(re.search(rf"{verdict}.*make simulate SEEDS=\d+", each) for each in failures)


def plant_unchecked_pulls(monkeypatch):
    def save(layout, packets, store, result, save=pieces.save):
        with monkeypatch.context() as patch:
            patch.setattr(pieces, "matches", lambda *_: True)
            return save(layout, packets, store, result)

    monkeypatch.setattr(puller, "pieces", SimpleNamespace(save=save))


def plant_endless_pulls(monkeypatch):
    monkeypatch.setattr(Pulls, "_has_run_dry", lambda *_: False)


def plant_no_memory_of_dry_holders(monkeypatch):
    def stop(pulls, stop=Pulls._stop):
        pulls._spent.clear()
        stop(pulls)

    monkeypatch.setattr(Pulls, "_stop", stop)


def plant_news_that_is_never_told(monkeypatch):
    monkeypatch.setattr(Server, "tell_gains", lambda *_: None)


def plant_welcome_for_all(monkeypatch):
    monkeypatch.setattr(Mesh, "_is_welcome", lambda *_: True)


def plant_no_window(monkeypatch):
    def request(puller, peer, source, _, now, request=Puller._request):
        return request(puller, peer, source, 1000, now)

    monkeypatch.setattr(Puller, "_request", request)


@pytest.mark.parametrize(
    ("plant", "verdict"),
    [
        (plant_unchecked_pulls, "a wrong byte"),
        (plant_endless_pulls, "stall"),
        (plant_no_memory_of_dry_holders, "it flaps"),
        (plant_news_that_is_never_told, "a deadline spins"),
        (plant_welcome_for_all, "too many"),
        (plant_no_window, "too much is asked"),
    ],
)
def test_planted_bugs_in_pulls_are_caught(monkeypatch, plant, verdict):
    plant(monkeypatch)
    outcomes = map(outcome_of, filter(has_pulls, SMALL_SEEDS))
    assert any(verdict in failure for _, failure in outcomes if failure)


def plant_stepping_aside_unsynced(monkeypatch):
    def consider(grouping, view, now, consider=Grouping._consider_stepping_aside):
        with monkeypatch.context() as patch:
            patch.setattr(Folder, "is_finished", True)
            consider(grouping, view, now)

    monkeypatch.setattr(Grouping, "_consider_stepping_aside", consider)


def plant_speakers_for_unequal_members(monkeypatch):
    def speakers(seating, right=Seating.speakers.func):
        return right(seating)[: 2 if seating.is_crowd else None]

    monkeypatch.setattr(Seating, "speakers", property(speakers))


def plant_no_dropping(monkeypatch):
    monkeypatch.setattr(exchange.Exchange, "drop", lambda *_: None)


@pytest.mark.parametrize(
    ("plant", "verdict", "in_crowds"),
    [
        (plant_stepping_aside_unsynced, "before syncing", False),
        (plant_speakers_for_unequal_members, "a wrong plan", True),
        (plant_no_dropping, "stall", False),
    ],
)
def test_planted_bugs_in_groups_are_caught(monkeypatch, plant, verdict, in_crowds):
    plant(monkeypatch)
    seeds = (seed for seed in range(300) if is_share(seed) and (seed in CROWDED_SEEDS) == in_crowds)
    assert any(verdict in failure for _, failure in map(outcome_of, seeds) if failure)
