import random
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.protocol import bitmaps
from mergecast.protocol.coding import field, placement
from mergecast.protocol.coding.generations import SparseCode
from mergecast.protocol.limits import LAST_SEED
from mergecast.protocol.planning.preferences import UNIT_PRICE, Preferences
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.schemes import sparse
from support import instances


def planned(has_sets, capacity=256):
    """The minimum, the packets that somebody lacks, and the generations that send them."""
    lacked = bitmaps.union(bitmaps.union(has_sets) & ~has for has in has_sets)
    layout = SimpleNamespace(capacity=capacity, lacked=lambda _: [lacked])
    scheme = sparse.Sparse(layout, has_sets, Preferences((UNIT_PRICE,) * len(has_sets), False))
    plans = [merge_all(problem) for problem in scheme.problems]
    codes = list(filter(None, scheme.codes("0" * 32, [plan.rates for plan in plans])))
    return sum(plan.alpha for plan in plans), lacked, codes


def of_family(family, clients, packets, seed=1):
    return [bitmaps.from_numbers(has) for has in family(random.Random(seed), clients, packets)]


def with_loss(clients, packets, loss):
    return list(map(bitmaps.from_mask, np.random.default_rng(1).random((clients, packets)) > loss))


def check_everyone_decodes(has_sets, lacked, codes, capacity):
    assert sorted(p for code in codes for p in code.generation.packets) == bitmaps.to_numbers(
        lacked
    )
    assert [code.number for code in codes] == list(range(len(codes)))
    for code in codes:
        assert sum(code.rates) <= capacity
        for seat, has in enumerate(has_sets):
            held = np.array([bool(has >> packet & 1) for packet in code.generation.packets])
            assert not code.rows(seat, 0)[:, ~held].any(), "a sender mixes only what it holds"
            seed = code.first_good_seed(seat, 0)
            heard = np.vstack([code.rows(sender, seed) for sender in range(len(has_sets))])
            assert seed < LAST_SEED
            assert field.rank(heard[:, ~held]) == (~held).sum()


@given(
    st.sampled_from(instances.FAMILIES),
    st.integers(1, 9),
    st.integers(0, 90),
    st.sampled_from([2, 8, 256]),
    st.integers(0, 999),
)
def test_everyone_can_decode_what_it_lacks(family, clients, packets, capacity, seed):
    has_sets = of_family(family, clients, packets, seed)
    minimum, lacked, codes = planned(has_sets, capacity)
    check_everyone_decodes(has_sets, lacked, codes, capacity)
    rows = sum(sum(code.rates) for code in codes)
    assert rows == minimum if capacity == 256 else rows >= minimum


@pytest.mark.parametrize("family", [instances.uneven, instances.few_holder])
def test_large_folders_are_placed_and_dealt_in_rounds(monkeypatch, family):
    for module in (placement, sparse):
        monkeypatch.setattr(module, "PACKETS_PER_SWEEP", 100)
    has_sets = of_family(family, 6, 730)
    check_everyone_decodes(has_sets, *planned(has_sets, 64)[1:], 64)


def test_eight_members_with_a_fifth_missing_send_the_minimum_in_plain_xors():
    minimum, _, codes = planned(with_loss(8, 4096, 0.2))
    assert sum(sum(code.rates) for code in codes) == minimum
    assert all(isinstance(code, SparseCode) and not code.is_split.any() for code in codes)


def wide_ring(_, clients, packets):
    return [[p for p in range(packets) if (p - c) % clients < 2] for c in range(clients)]


@pytest.mark.parametrize("clients", [4, 12, 40])
@pytest.mark.parametrize("family", [*instances.FAMILIES, wide_ring])
def test_no_family_takes_over_two_percent_more_than_the_minimum(family, clients):
    minimum, _, codes = planned(of_family(family, clients, 1000))
    assert sum(sum(code.rates) for code in codes) <= 1.02 * minimum
