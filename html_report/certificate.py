"""What a plan's certificate proves, worked out afresh from the has-sets."""

import math
from fractions import Fraction

from mergecast.html_report.labels import braced, number
from mergecast.html_report.markup import Markup, tag
from mergecast.protocol import Instance, Plan, bitmaps
from mergecast.protocol.wording import counted

_MOST_ROWS = 4


class Certificate:
    def __init__(self, instance: Instance, plan: Plan) -> None:
        has_sets = dict(zip(instance.clients, instance.has_sets, strict=True))
        named = [client for part in plan.certificate for client in part]
        is_partition = all(plan.certificate) and sorted(named) == sorted(has_sets)
        self._plan = plan
        self._parts = plan.certificate if is_partition else ()
        packets = instance.packet_count
        self._lacks = [
            packets - bitmaps.union(has_sets[client] for client in part).bit_count()
            for part in self._parts
        ]
        self._quotient = Fraction(sum(self._lacks), max(len(self._parts) - 1, 1))
        # Only whole rates may round the bound up.
        whole = all(rate.denominator == 1 for rate in plan.rates.values())
        self._bound = math.ceil(self._quotient) if whole else self._quotient
        self._is_proof = is_partition and self._bound == plan.sum_rate

    @property
    def verdict(self) -> str:
        return "the proven minimum" if self._is_proof else "not proven minimal"

    def section(self) -> Markup:
        return tag("section.certificate", tag("h2", "Certificate"), *self._argument())

    def _argument(self) -> list[Markup]:
        if not self._parts:
            fault = "does not partition the clients" if self._plan.certificate else "is empty"
            return [tag("p", f"The certificate {fault}, so this plan is not proven minimal.")]
        if len(self._parts) == 1:
            return [tag("p", "A single part lacks nothing, so its bound is 0. ", self._outcome())]
        parts, lacked = len(self._parts), sum(self._lacks)
        comes_to = "=" if self._bound == self._quotient else "rounds up to"
        return [
            tag("table", tag("tr", tag("th", "Part"), tag("th.count", "Lacks")), *self._rows()),
            tag(
                "p.bound",
                f"{lacked:,} ÷ {parts - 1:,} {comes_to} {number(self._bound)}. ",
                self._outcome(),
            ),
            tag(
                "p.caption",
                f"The parts must hear {counted(lacked, 'packet')} from outside, "
                f"and each broadcast is outside {parts - 1:,} of the {parts:,}.",
            ),
        ]

    def _outcome(self) -> Markup:
        if self._is_proof:
            return tag("strong", "No plan sends fewer.")
        return tag("strong", f"This plan sends {number(self._plan.sum_rate)}.")

    def _rows(self) -> list[Markup]:
        parts = list(zip(self._parts, self._lacks, strict=True))
        shown = len(parts) if len(parts) <= _MOST_ROWS else _MOST_ROWS - 1
        cells = [(_members(part), lacks) for part, lacks in parts[:shown]]
        if rest := parts[shown:]:
            lines = (tag("li", tag("bdi", _in_full(p)), f" lacks {lacks:,}") for p, lacks in rest)
            summary = tag("summary", f"{len(rest):,} more parts")
            cells.append((tag("details", summary, tag("ul", *lines)), sum(self._lacks[shown:])))
        return [tag("tr", tag("td", cell), tag("td.count", f"{lacks:,}")) for cell, lacks in cells]


def _members(part: tuple[str, ...]) -> Markup:
    brief, full = braced(part), _in_full(part)
    if brief == full:
        return tag("bdi", full)
    return tag("details", tag("summary", tag("bdi", brief)), tag("bdi", full))


def _in_full(part: tuple[str, ...]) -> str:
    return "{" + ", ".join(part) + "}"
