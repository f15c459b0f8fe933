"""Who is done, how fast it goes, how long it will take, and who is slow."""

from collections import Counter
from collections.abc import Sequence

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page import badges
from mergecast.live_page.members import holding_bar, name_of
from mergecast.protocol.errors import listed
from mergecast.protocol.observing.story import Activity, Copy
from mergecast.protocol.wording import amount, counted, duration

_BADGES = {
    Activity.RECEIVING: badges.RECEIVING,
    Activity.WAITING: badges.READY,
    Activity.CHECKING: badges.CHECKING,
    Activity.UNHEARD: badges.UNHEARD,
    Activity.GONE: badges.GONE,
    Activity.INCOMPLETE: badges.INCOMPLETE,
    Activity.WHOLE: badges.WHOLE,
}
"""In the order of the rows."""
ABSENCES = {
    Activity.GONE: "Gone before the end",
    Activity.UNHEARD: "No news since this page lost the broker",
}


def count_of_the_whole(copies: Sequence[Copy]) -> str:
    whole, members = sum(each.is_whole for each in copies), counted(len(copies), "member")
    if whole == len(copies) > 1:
        return f"All {members} are whole"
    return f"{whole:,} of {members} {'is' if whole == 1 else 'are'} whole"


def who_is_absent(copies: Sequence[Copy]) -> str:
    return " ".join(
        f"{words}: {listed(names, 4)}."
        for activity, words in ABSENCES.items()
        if (names := [f"{c.id} at {c.percent}%" for c in copies if c.activity is activity])
    )


def tally_of(copies: Sequence[Copy]) -> Counter[badges.Badge]:
    return Counter(map(_badge_of, copies))


def figures_of(copies: Sequence[Copy]) -> Markup:
    """Nothing unless somebody is receiving."""
    receiving = [each for each in copies if each.activity is Activity.RECEIVING]
    if not receiving:
        return tag("dl.figures")
    rate = sum(each.rate or 0 for each in receiving)
    times = [each.seconds_left for each in receiving if each.held < each.pieces]
    known = [each for each in times if each is not None]
    left = duration(max(known)) + "+" * (len(known) < len(times)) if known else "…"
    slow = [each.id for each in receiving if each.trouble]
    figures = {
        "total speed": f"{amount(rate)}/s" if rate else "…",
        "until all are whole": left,
        "slow": listed(slow, 1) or "Nobody",
    }
    items = (
        tag("div", tag("dt", name), tag("dd", tag("bdi", value))) for name, value in figures.items()
    )
    return tag("dl.figures", *items)


def copies_section(copies: Sequence[Copy], heading: str) -> Markup:
    """Those that need attention come first."""
    order = list(_BADGES)
    rows = sorted(copies, key=lambda each: (not each.trouble, order.index(each.activity)))
    titles = {"who": "Member", "has": "Holds", "out.speed": "Speed", "out": "Time left"}
    titles |= {"state": "State", "why": ""}
    head = tag("tr", *(tag(f"th.{name}", title, scope="col") for name, title in titles.items()))
    table = tag("table", tag("thead", head), tag("tbody", *map(_row, rows)))
    return tag("section.members.copies", tag("h2", heading), tag("div.scroll", table))


def _badge_of(copy: Copy) -> badges.Badge:
    return badges.SLOW if copy.trouble else _BADGES[copy.activity]


def _row(copy: Copy) -> Markup:
    held = copy.held_at_first, copy.held, copy.pieces
    has_figures = copy.pieces and copy.activity is not Activity.CHECKING
    return tag(
        "tr",
        tag("th.who", name_of(copy.id), scope="row"),
        tag("td.has", holding_bar(*held) if has_figures else ""),
        tag("td.out.speed", f"{amount(copy.rate)}/s" if copy.rate else ""),
        tag("td.out", duration(copy.seconds_left) if copy.seconds_left else ""),
        tag("td.state", _badge_of(copy).badge()),
        tag("td.why", copy.trouble or ("stays to serve the others" if copy.is_keeper else "")),
    )
