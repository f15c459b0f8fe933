"""Agents check each other's rates, so a faster planner still has to give the release's plans."""

import json
import random
import subprocess

import pytest

from mergecast.protocol import Instance
from support import instances
from support.release import TODAY, released, why_unavailable

SOLVE_EACH = """
import json, sys
from mergecast.protocol import Instance, solve, solve_by
for method, clients, has_sets, options in json.load(sys.stdin):
    instance = Instance(tuple(clients), tuple(has_sets))
    result = solve(instance, **options) if method == "im" else solve_by(method, instance)
    print(json.dumps(result.to_json()))
"""
FAMILIES = [*instances.FAMILIES, *instances.EVEN_FAMILIES]


def jobs():
    rng = random.Random(1)
    for family in FAMILIES:
        for clients in [*range(1, 10), *range(3, 10), 16, 24, 40, 70]:
            packets = rng.randint(clients, 12 * clients)
            holdings = instances.holdings(family, rng.random(), clients, packets)
            instance = Instance.of({client: set(has) for client, has in holdings.items()})
            costs = {client: rng.choice([1, 1, 2]) for client in instance.clients}
            runs = [("im", {}), ("im", {"costs": costs, "fair": rng.random() < 0.7}), ("sfm", {})]
            for method, options in runs + [("paper", {}), ("dv", {})] * (clients < 10):
                yield method, instance.clients, instance.has_sets, options


def test_every_method_gives_what_the_release_gives():
    if reason := why_unavailable():
        pytest.skip(reason)
    work = list(jobs())
    then, now = (
        subprocess.check_output(
            [*install.python, "-c", SOLVE_EACH], input=json.dumps(work).encode()
        )
        for install in (released(), TODAY)
    )
    for job, old, new in zip(work, then.splitlines(), now.splitlines(), strict=True):
        assert json.loads(new) == json.loads(old), job
