"""Methods by name."""

from collections.abc import Callable

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.planning.instance import Holdings, Instance
from mergecast.protocol.planning.methods import divide, paper, randomized, submodular
from mergecast.protocol.planning.methods.solution import Solution
from mergecast.protocol.planning.solver import solve


def _iterative_merging(instance: Instance) -> Solution:
    plan = solve(instance)
    return Solution("im", plan.rates, plan.certificate, plan.merges)


METHODS: dict[str, Callable[[Instance, int], Solution]] = {
    "im": lambda instance, _: _iterative_merging(instance),
    "paper": lambda instance, _: paper.solve(instance),
    "sfm": lambda instance, _: submodular.solve(instance),
    "dv": lambda instance, _: divide.solve(instance),
    "random": randomized.solve,
}


def solve_by(method: str, holdings: Holdings, *, seed: int = 0) -> Solution:
    """Run `im`, `paper`, `sfm`, `dv` or `random`. Raises `InputError` past its work limit."""
    if method not in METHODS:
        raise InputError(f"the methods are {', '.join(METHODS)}, not {quoted(method)}")
    return METHODS[method](Instance.of(holdings), seed)
