"""What endings say about the way that data went."""

from dataclasses import MISSING, fields

import pytest

from mergecast.agents import Repair
from mergecast.cli.summary import show_repair
from mergecast.cli.terminal import Terminal
from mergecast.cli.ways import way_sentence
from mergecast.protocol.observing.reasons import WORDS
from mergecast.protocol.pulling.choice import Reason


def result(pulled, broadcast, **others):
    required = [
        each.name for each in fields(Repair) if each.default is each.default_factory is MISSING
    ]
    counts = {"pieces_pulled": pulled, "pieces_received": pulled + broadcast, "sum_rate": broadcast}
    return Repair(**{**dict.fromkeys(required, 0), "incomplete_files": (), **counts, **others})


@pytest.mark.parametrize("reason", Reason)
def test_every_reason_has_words(reason):
    is_announced = reason not in (Reason.BROADCAST_ASKED, Reason.RATE_LIMIT)
    assert (reason.value in WORDS) == is_announced
    for counts in ((1, 1), (1, 0) if reason.pulls else (0, 1)):
        assert ", because " in way_sentence(result(*counts, via_reason=reason.value))


def test_the_broker_is_named_when_it_carried_data():
    assert "through the broker" not in way_sentence(result(0, 1))
    assert "through the broker" in way_sentence(result(0, 1, served_over_mqtt=True))
    assert "through the broker" in way_sentence(result(0, 1), has_multicast=False)
    assert way_sentence(result(0, 0)) is None


@pytest.mark.parametrize(("pulled", "broadcast"), [(5, 0), (3, 2), (0, 5)])
def test_a_minimum_is_claimed_only_for_what_was_broadcast(capsys, pulled, broadcast):
    show_repair(Terminal(False), result(pulled, broadcast))
    shown = capsys.readouterr().out
    assert ("minimum" in shown) == bool(broadcast)
    assert ("For the part that was broadcast" in shown) == bool(pulled and broadcast)
