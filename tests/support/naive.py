"""The definitions, computed by brute force on Python sets. Shares no code with the planner."""

from fractions import Fraction
from itertools import combinations
from math import ceil


def held(holdings, clients):
    return set().union(*(holdings[client] for client in clients))


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for position, part in enumerate(rest):
            yield [*rest[:position], [items[0], *part], *rest[position + 1 :]]


def fractional_minimum(holdings):
    total = len(held(holdings, holdings))
    bounds = (
        Fraction(sum(total - len(held(holdings, part)) for part in parts), len(parts) - 1)
        for parts in partitions(list(holdings))
        if len(parts) > 1
    )
    return max(bounds, default=0)


def minimum(holdings):
    return ceil(fractional_minimum(holdings))


def proper_subsets(items):
    return (subset for size in range(1, len(items)) for subset in combinations(items, size))


def broken_cuts(holdings, rates):
    """The groups, among the clients in `rates`, that send less than what only they hold."""
    everything = held(holdings, rates)
    return [
        group
        for group in proper_subsets(list(rates))
        if sum(rates[client] for client in group)
        < len(everything - held(holdings, rates.keys() - set(group)))
    ]


def xi(holdings, alpha, parts):
    slack = len(held(holdings, holdings)) - alpha
    joint = held(holdings, [client for part in parts for client in part])
    return len(joint) - slack - sum(len(held(holdings, part)) - slack for part in parts)
