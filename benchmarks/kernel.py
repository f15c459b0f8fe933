"""The coding kernel, beside a table look-up and ISA-L."""

import time

import numpy as np

from mergecast.protocol.coding import field, kernel
from support import isal

SOURCES, PIECE = 200, 65536


def by_table(coefficients, sources):
    result = np.zeros((len(coefficients), sources.shape[1]), np.uint8)
    for row, factors in zip(result, coefficients, strict=True):
        for factor, source in zip(factors, sources, strict=True):
            row ^= field.PRODUCT[factor].take(source)
    return result


def speed(multiply, coefficients, sources, expected):
    """GB/s of multiply-adds, the best of three."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = multiply(coefficients, sources)
        times.append(time.perf_counter() - start)
        assert np.array_equal(result, expected)
    return coefficients.size * PIECE / min(times) / 1e9


def main():
    rng = np.random.default_rng(1)
    sources = rng.integers(0, 256, (SOURCES, PIECE), np.uint8)
    print("| Rows | Kernel | Table | Ratio | ISA-L |\n| --- | --- | --- | --- | --- |")
    for rows in (4, 16, 32, 64):
        coefficients = rng.integers(1, 256, (rows, SOURCES), np.uint8)
        problem = coefficients, sources, by_table(coefficients, sources)
        ours, table = speed(kernel.multiply, *problem), speed(by_table, *problem)
        theirs = f"{speed(isal.multiply, *problem):.1f}" if isal.LIBRARY else "not installed"
        print(f"| {rows} | {ours:.1f} | {table:.2f} | {ours / table:.1f} | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
