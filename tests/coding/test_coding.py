import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import Instance, bitmaps
from mergecast.protocol.coding import field, kernel, linear, mixing
from mergecast.protocol.coding.generations import Code, deal
from mergecast.protocol.planning.solver import merge_all
from support import instances, isal


def times(a, b):
    """Schoolbook multiplication of polynomials, then long division."""
    product = 0
    for bit in range(8):
        product ^= (a << bit) * (b >> bit & 1)
    for bit in range(14, 7, -1):
        product ^= (0x11D << (bit - 8)) * (product >> bit & 1)
    return product


TIMES = np.array([[times(a, b) for b in range(256)] for a in range(256)], np.uint8)


def by_definition(coefficients, sources):
    return np.bitwise_xor.reduce(TIMES[coefficients[:, :, None], sources[None]], axis=1)


def matrices(seed, rows, columns, width, density=1.0):
    rng = np.random.default_rng(seed)
    coefficients = rng.integers(0, 256, (rows, columns), np.uint8) * (
        rng.random((rows, columns)) < density
    )
    return coefficients, rng.integers(0, 256, (columns, width), np.uint8)


def test_the_tables_are_the_field():
    assert (field.PRODUCT == TIMES).all()
    assert all(times(a, int(field.INVERSE[a])) == 1 for a in range(1, 256))


@given(
    st.integers(0, 999),
    st.integers(0, 70),
    st.integers(0, 20),
    st.integers(1, 99),
    st.sampled_from([0.05, 1]),
)
def test_the_kernel_is_the_matrix_product(seed, rows, columns, width, density):
    coefficients, sources = matrices(seed, rows, columns, width, density)
    assert np.array_equal(
        kernel.multiply(coefficients, sources), by_definition(coefficients, sources)
    )


@pytest.mark.skipif(not isal.LIBRARY, reason="ISA-L is not installed (on Debian: libisal2)")
@pytest.mark.parametrize("rows", [1, 5, 70])
def test_the_kernel_agrees_with_isal_on_whole_pieces(rows):
    coefficients, sources = matrices(rows, rows, 37, 65536 + 24)
    assert np.array_equal(
        kernel.multiply(coefficients, sources), isal.multiply(coefficients, sources)
    )


@settings(max_examples=200)
@given(st.integers(0, 9999), st.integers(0, 12), st.integers(1, 12), st.sampled_from([0.2, 1]))
def test_a_recipe_solves_what_it_says_and_names_what_is_left(seed, rows, columns, density):
    coefficients, sources = matrices(seed, rows, columns, 16, density)
    unknown = np.random.default_rng(seed).random(columns) < 0.6
    recipe = linear.recipe(coefficients, unknown)
    known = [row.tobytes() for row in sources * ~unknown[:, None]]
    results = [row.tobytes() for row in by_definition(coefficients, sources)]
    solved = mixing.solve(recipe, coefficients, results, known.__getitem__, 16)
    assert solved == [row.tobytes() for row in sources[recipe.solved]]
    unknown[recipe.free] = False
    assert linear.recipe(coefficients, unknown).solved == np.flatnonzero(unknown).tolist()


@given(instances.drawn(clients=8, packets=120), st.sampled_from([5, 16, 256]))
def test_each_lacked_packet_is_dealt_once_and_everyone_finds_a_seed(holdings, capacity):
    has_sets = Instance.of(holdings).has_sets
    lacked = bitmaps.union(bitmaps.union(has_sets) & ~has for has in has_sets)
    generations = deal(has_sets, [lacked], capacity)
    assert sorted(p for each in generations for p in each.packets) == bitmaps.to_numbers(lacked)
    for number, generation in enumerate(generations):
        assert 0 < len(generation.packets) <= capacity
        code = Code("0" * 32, number, generation, merge_all(generation.has_sets).rates)
        assert max(code.first_good_seed(seat, 0) for seat in range(len(has_sets))) < 3


def test_dealing_costs_at_most_two_percent():
    rng = random.Random(1)
    has_sets = [
        bitmaps.from_numbers(p for p in range(4096) if rng.random() > 0.1) for _ in range(16)
    ]
    lacked = bitmaps.union(bitmaps.union(has_sets) & ~has for has in has_sets)
    dealt = sum(merge_all(each.has_sets).alpha for each in deal(has_sets, [lacked], 256))
    assert 1 <= dealt / merge_all(has_sets).alpha <= 1.02
