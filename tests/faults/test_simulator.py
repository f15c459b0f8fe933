import pytest

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.membership.liveness import Liveness
from mergecast.protocol.negotiation import negotiator
from mergecast.protocol.planning import rates
from mergecast.protocol.planning.coalition import Coalition
from mergecast.protocol.transfer import exchange, row_jobs
from simulator.seeds import SLOW_SEEDS, simulate

BATCH = 50


@pytest.mark.parametrize("first", range(0, 300, BATCH))
def test_seeds(first):
    worlds = [simulate(seed) for seed in range(first, first + BATCH)]
    assert sum(len(world.views) > 1 for world in worlds) >= 10, (
        "the faults hardly ever forced a new view"
    )


def test_a_seed_replays_exactly(capsys):
    traces = []
    for _ in range(2):
        simulate(7, verbose=True)
        traces.append(
            [line for line in capsys.readouterr().out.splitlines() if " at 0x" not in line]
        )
    assert traces[0] == traces[1] != []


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
    monkeypatch.setattr(row_jobs, "_matches", lambda *_: True)


def plant_no_flow_control(monkeypatch):
    """Frames go whole and at once, as they do to a member that gives no receipts."""
    monkeypatch.setattr(exchange, "RECEIPTS", "a feature that nobody announces")


@pytest.mark.parametrize(
    ("plant", "verdict"),
    [
        (plant_wrong_rates, "a wrong plan"),
        (plant_no_hash_check, "a wrong byte"),
        (plant_no_repeats, "stall"),
        (plant_endless_patience, "stall"),
        (plant_no_flow_control, "taken for dead"),
    ],
)
def test_planted_bugs_are_caught_with_their_seed(monkeypatch, plant, verdict):
    plant(monkeypatch)
    seeds = [
        seed for seed in range(300) if (seed in SLOW_SEEDS) == (plant is plant_no_flow_control)
    ]
    with pytest.raises(AssertionError, match=rf"{verdict}.*make simulate SEEDS=\d+"):
        list(map(simulate, seeds))
