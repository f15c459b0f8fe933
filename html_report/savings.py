"""The plan's broadcasts against the two ways of doing without coding."""

from fractions import Fraction

from mergecast.html_report.labels import Rate, number
from mergecast.html_report.markup import Markup, tag
from mergecast.protocol import Instance
from mergecast.protocol.wording import saving


def savings_section(instance: Instance, sent: Rate, verdict: str) -> Markup:
    baselines = {"Uncoded broadcast": instance.uncoded_broadcast, "Unicast": instance.unicast}
    # Unicast grows with the clients, and at full length would shrink the other bars to nothing.
    broadcast = max(sent, instance.uncoded_broadcast, 1)
    longest = max(broadcast, instance.unicast)
    if longest > 3 * broadcast:
        longest = Fraction(3, 2) * broadcast
    rows = [_row("This plan", sent, longest, "sent", "")]
    for name, count in baselines.items():
        # Scaled to whole numbers, so that a fractional sum is compared exactly.
        remark = saving(sent.numerator, count * sent.denominator)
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


def _row(name: str, count: Rate, longest: Rate, kind: str, remark: str) -> Markup:
    percent = 100 * float(min(count, longest) / longest)
    bar = [tag(f"rect.{kind}", width=f"{percent:.1f}%", height=16, rx=2)]
    if count > longest:
        bar.append(tag("title", "Cut short to fit"))
        bar += (tag("line.cut", x1=f"{x}%", x2=f"{x + 5}%", y1=18, y2=-2) for x in (78, 84))
    return tag(
        "tr",
        tag("th", name, scope="row"),
        tag("td.count", number(count)),
        tag("td.bar", tag("svg", *bar, width="100%", height=16, aria_hidden="true")),
        tag("td.remark", remark),
    )
