"""What any method gives, which need not be a whole, feasible or proven plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

from mergecast.protocol.planning.plan import Merge, Plan


@dataclass(frozen=True)
class Solution:
    method: str
    rates: Mapping[str, int] | Mapping[str, Fraction]
    certificate: tuple[tuple[str, ...], ...] = ()
    """Empty if the method proves nothing."""
    merges: tuple[Merge, ...] = ()
    evaluations: int | None = None
    """Of a set's size, by the method `paper`."""
    flaw: str | None = None
    """Why the rates fail verification, if they do."""

    @property
    def sum_rate(self) -> int | Fraction:
        return sum(self.rates.values())

    def as_plan(self) -> Plan:
        """For display. The numbers are fractions if the method splits packets."""
        rates = cast(Mapping[str, int], self.rates)
        return Plan(sum(rates.values()), rates, self.certificate, self.merges)

    def to_json(self) -> dict[str, Any]:
        fields = {**self.as_plan().to_json(), "method": self.method}
        if isinstance(self.sum_rate, Fraction):
            fields["sum_rate"] = str(self.sum_rate)
            fields["rates"] = {client: str(rate) for client, rate in self.rates.items()}
        if self.evaluations is not None:
            fields |= {"evaluations": self.evaluations, "verified": self.flaw is None}
        return fields | ({"error": self.flaw} if self.flaw else {})
