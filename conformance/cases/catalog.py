"""The list of cases, and the instances that they share. Case ids are stable."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from mergecast.conformance.harness import Harness

_CaseFunction = TypeVar("_CaseFunction", bound=Callable[..., Awaitable[None]])


@dataclass(frozen=True)
class Case:
    id: str
    rules: tuple[str, ...]
    description: str
    subject: str
    """The id that the agent under test is given."""
    run: Callable[[Harness], Awaitable[None]]


CASES: list[Case] = []


def case(
    id_: str, rules: str, subject: str = "1", **arguments: Any
) -> Callable[[_CaseFunction], _CaseFunction]:
    """Add the decorated function, described by its docstring. `arguments` are passed to it."""

    def add(run: _CaseFunction) -> _CaseFunction:
        description = run.__doc__ or ""
        CASES.append(
            Case(id_, tuple(rules.split()), description, subject, partial(run, **arguments))
        )
        return run

    return add


FIGURE_1 = {"1": [1, 3, 4, 6, 7], "2": [1, 2, 3, 5], "3": [1, 5, 6], "4": [3, 5, 6]}
APPENDIX = {"1": [3, 4, 6, 7, 8], "2": [1, 4, 7, 8], "3": [3, 4, 5, 6, 7, 8], "4": [1, 2, 6]}
