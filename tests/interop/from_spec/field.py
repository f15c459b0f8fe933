"""GF(2^8) with the polynomial 0x11D. A vector is a byte string."""

from functools import cache


def multiply(a, b):
    product = 0
    while b:
        product ^= a if b & 1 else 0
        a, b = a << 1 ^ (0x11D if a & 0x80 else 0), b >> 1
    return product


@cache
def multiples(factor):
    return bytes(multiply(factor, byte) for byte in range(256))


def inverse(a):
    return multiples(a).index(1)


def combine(factors, vectors):
    """The sum of the products. Short vectors are padded with zeros."""
    total = 0
    for factor, vector in zip(factors, vectors, strict=True):
        total ^= int.from_bytes(vector.translate(multiples(factor)), "little")
    return total.to_bytes(max(map(len, vectors)), "little")


def eliminate(rows, unknowns):
    """Gauss-Jordan on the first `unknowns` bytes of the rows. Returns them by pivot column."""
    pivots = {}
    for row in rows:
        row = combine([1, *(row[column] for column in pivots)], [row, *pivots.values()])
        lead = next((column for column in range(unknowns) if row[column]), None)
        if lead is not None:
            row = combine([inverse(row[lead])], [row])
            pivots = {c: combine([1, other[lead]], [other, row]) for c, other in pivots.items()}
            pivots[lead] = row
    return pivots
