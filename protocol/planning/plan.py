"""A plan, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mergecast.protocol.errors import InputError, quoted

PLAN_FORMAT = 1


@dataclass(frozen=True)
class Merge:
    """A new coalition, the α under which it formed, and its members' local-recovery rates."""

    members: tuple[str, ...]
    alpha: int
    rates: Mapping[str, int]
    proposer: str | None = None
    """The agent that proposed it, in a plan that a swarm negotiated."""

    def to_json(self) -> dict[str, Any]:
        fields = {"members": list(self.members), "alpha": self.alpha, "rates": dict(self.rates)}
        return fields if self.proposer is None else {**fields, "proposer": self.proposer}


@dataclass(frozen=True)
class Plan:
    """How many coded packets each client broadcasts, with the proof that no fewer would do."""

    sum_rate: int
    rates: Mapping[str, int]
    certificate: tuple[tuple[str, ...], ...]
    merges: tuple[Merge, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The object that `mergecast solve --json` prints."""
        return {
            "version": PLAN_FORMAT,
            "sum_rate": self.sum_rate,
            "rates": dict(self.rates),
            "certificate": [list(part) for part in self.certificate],
            "merges": [merge.to_json() for merge in self.merges],
        }

    @classmethod
    def from_json(cls, data: object) -> Self:
        """Read what `to_json` gave. `version` and `merges` may be absent; others are ignored."""
        fields = _fields(data, "the plan", "sum_rate", "rates", "certificate")
        if (version := fields.get("version", PLAN_FORMAT)) != PLAN_FORMAT:
            raise InputError(
                f"the plan has format version {quoted(version)}, "
                f"and this release reads version {PLAN_FORMAT}"
            )
        parts = _items(fields["certificate"], "certificate")
        return cls(
            _count(fields["sum_rate"], "sum_rate"),
            _rates(fields["rates"]),
            tuple(_ids(part, "each part of the certificate") for part in parts),
            tuple(map(_merge, _items(fields.get("merges", []), "merges"))),
        )


def _merge(data: object) -> Merge:
    fields = _fields(data, "a merge", "members", "alpha", "rates")
    proposer = fields.get("proposer")
    return Merge(
        _ids(fields["members"], "a merge's members"),
        _count(fields["alpha"], "a merge's alpha"),
        _rates(fields["rates"]),
        None if proposer is None else str(proposer),
    )


def _fields(data: object, what: str, *required: str) -> dict[str, object]:
    if not isinstance(data, dict):
        raise InputError(f"{what} must be an object, not {quoted(data)}")
    for name in required:
        if name not in data:
            raise InputError(f'{what} has no "{name}"')
    return data


def _items(data: object, what: str) -> list[object]:
    if not isinstance(data, list):
        raise InputError(f"{what} must be a list, not {quoted(data)}")
    return data


def _ids(data: object, what: str) -> tuple[str, ...]:
    return tuple(map(str, _items(data, what)))


def _count(data: object, what: str) -> int:
    if type(data) is not int or data < 0:
        raise InputError(f"{what} must be a whole number from 0 up, not {quoted(data)}")
    return data


def _rates(data: object) -> dict[str, int]:
    return {client: _count(rate, "a rate") for client, rate in _fields(data, "rates").items()}
