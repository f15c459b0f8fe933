"""The plan's broadcasts against the two ways of doing without coding."""

from fractions import Fraction

from mergecast.html_report.labels import Rate, number
from mergecast.html_report.markup import Markup, tag
from mergecast.protocol import Instance
from mergecast.protocol.wording import savings


def savings_section(instance: Instance, sent: Rate, verdict: str) -> Markup:
    baselines = {"Uncoded broadcast": instance.uncoded_broadcast, "Unicast": instance.unicast}
    longest = full_length(sent, instance.uncoded_broadcast, instance.unicast)
    rows = [_row("This plan", sent, longest, "sent", "")]
    # Scaled to whole numbers, so that a fractional sum is compared exactly.
    remarks = savings(sent.numerator, *(count * sent.denominator for count in baselines.values()))
    for (name, count), remark in zip(baselines.items(), remarks, strict=True):
        rows.append(_row(name, count, longest, "baseline", remark))
    return tag(
        "section.savings",
        tag("h2", "Saving"),
        tag(
            "p.headline",
            tag("strong", number(sent)),
            f" broadcast{'' if sent == 1 else 's'}, {verdict}",
        ),
        tag("table", *rows),
        tag("p.caption", "Over a broker this saves sending, not receiving."),
    )


def full_length(sent: Rate, uncoded_broadcast: int, unicast: int) -> Rate:
    """Unicast grows with the clients, and at full length would shrink the other bars to nothing."""
    broadcast = max(sent, uncoded_broadcast, 1)
    return Fraction(3, 2) * broadcast if unicast > 3 * broadcast else max(broadcast, unicast)


def bar(count: Rate, longest: Rate, kind: str) -> Markup:
    percent = 100 * float(min(count, longest) / longest)
    shapes = [tag(f"rect.{kind}", width=f"{percent:.1f}%", height=16, rx=2)]
    if count > longest:
        shapes.append(tag("title", "Cut short to fit"))
        shapes += (tag("line.cut", x1=f"{x}%", x2=f"{x + 5}%", y1=18, y2=-2) for x in (78, 84))
    return tag("svg", *shapes, width="100%", height=16, aria_hidden="true")


def _row(name: str, count: Rate, longest: Rate, kind: str, remark: str) -> Markup:
    return tag(
        "tr",
        tag("th", name, scope="row"),
        tag("td.count", number(count)),
        tag("td.bar", bar(count, longest, kind)),
        tag("td.remark", remark),
    )
