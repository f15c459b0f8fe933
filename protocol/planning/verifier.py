"""The two checks that prove a plan, whoever computed it."""

from collections import Counter
from collections.abc import Iterable, Sequence

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import PlanError, quoted
from mergecast.protocol.planning.coalition import partition_bound
from mergecast.protocol.planning.flow import Matching
from mergecast.protocol.planning.instance import Holdings, Instance
from mergecast.protocol.planning.plan import Plan


def verify(holdings: Holdings, plan: Plan) -> None:
    """Raise `PlanError` unless everyone can decode and the certificate proves the sum minimal."""
    instance = Instance.of(holdings)
    _check_names_each_once(instance, plan.rates, "the rates")
    rates = [plan.rates[client] for client in instance.clients]
    if min(rates) < 0:
        raise PlanError("a rate is negative")
    if sum(rates) != plan.sum_rate:
        raise PlanError(f"the rates add up to {sum(rates)}, but sum_rate is {plan.sum_rate}")
    for seat, client in enumerate(instance.clients):
        if short := shortfall(instance.has_sets, rates, seat):
            raise PlanError(
                f"not feasible: client {quoted(client)} cannot decode, "
                f"it hears {short} useful packet{'s' * (short > 1)} too few"
            )
    if not plan.certificate:
        raise PlanError("feasible, but not proven minimal: the plan has no certificate")
    named = [client for part in plan.certificate for client in part]
    _check_names_each_once(instance, named, "the certificate")
    if not all(plan.certificate):
        raise PlanError("the certificate has an empty part")
    seats = {client: seat for seat, client in enumerate(instance.clients)}
    parts = [[seats[client] for client in part] for part in plan.certificate]
    if (bound := certified_bound(instance.has_sets, parts)) != plan.sum_rate:
        raise PlanError(
            f"not proven minimal: the plan sends {plan.sum_rate}, "
            f"and its certificate only shows that {bound} are needed"
        )


def shortfall(has_sets: Sequence[int], rates: Sequence[int], seat: int) -> int:
    """How many of the client's missing packets cannot be matched to a broadcast."""
    missing = bitmaps.union(has_sets) & ~has_sets[seat]
    unmatched = missing.bit_count()
    assignment = Matching()
    for sender, rate in enumerate(rates):
        if rate and unmatched:
            assignment.add(sender, has_sets[sender] & missing)
            unmatched -= assignment.gather(sender, min(rate, unmatched))
    return unmatched


def certified_bound(has_sets: Sequence[int], parts: Sequence[Sequence[int]]) -> int:
    """The number of broadcasts that this partition of the seats proves necessary."""
    sizes = [bitmaps.union(has_sets[seat] for seat in part).bit_count() for part in parts]
    return partition_bound(bitmaps.union(has_sets).bit_count(), len(parts), sum(sizes))


def _check_names_each_once(instance: Instance, named: Iterable[str], where: str) -> None:
    counts = Counter(iter(named))
    for client in instance.clients:
        if (count := counts.pop(client, 0)) != 1:
            raise PlanError(f"client {quoted(client)} appears {count} times in {where}, not once")
    if counts:
        raise PlanError(f"{quoted(next(iter(counts)))} appears in {where}, but is not a client")
