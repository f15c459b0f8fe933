"""A row for each member: its place in the tree, what it held, what it has got and has sent."""

from collections.abc import Sequence
from functools import lru_cache

from mergecast.html_report.labels import shortened
from mergecast.html_report.markup import Markup, joined, px, tag
from mergecast.html_report.matrix import Matrix
from mergecast.html_report.side_tree import SideTree
from mergecast.live_page.badges import badges
from mergecast.protocol import Instance, bitmaps
from mergecast.protocol.observing.story import Participant, Round

_ROW_HEIGHT = 28  # as in page.css
_STRIP_WIDTH, _STRIP_HEIGHT = 256, 14
_WIDEST_NAME = 190


def members_section(
    round_: Round | None, members: Sequence[Participant], tree: SideTree | None, heading: str
) -> Markup:
    """The `members` are in the order of the tree, if there is one. The silent come after it."""
    has_sets = tuple(member.hello.bitmap for member in members)
    strips, legend = _strips(has_sets)
    pieces = next((member.hello.pieces for member in members if member.hello.pieces), None)
    everything = (1 << pieces.count) - 1 if pieces else bitmaps.union(has_sets)
    available = bitmaps.union(has_sets) & everything
    has_pulled = any(each.hello.offer and each.hello.offer.pulled for each in members)
    held = "Held after pulls" if has_pulled else "Held at the start"
    speakers = len(round_.speakers) if round_ else 0
    titles = {"who": "Member", "strip": held, "has": "Holds", "out": "Sends"}
    head = tag(
        "tr",
        tag("th.branch", "Tree", scope="col") if tree else "",
        *(tag(f"th.{name}", title, scope="col") for name, title in titles.items()),
        tag("th.state", "State", scope="col"),
    )
    rows = (
        tag(
            "tr",
            "" if not tree else tag("td.branch") if member.is_silent else _branch(tree, index),
            tag("th.who", name_of(member.id), scope="row"),
            tag("td.strip", strips[index]),
            tag("td.has", _holding(member, round_, available, everything)),
            tag("td.out", _output(member, round_, speakers)),
            tag("td.state", badges(member, round_)),
        )
        for index, member in enumerate(members)
    )
    swatch = tag("svg", tag("rect.sent", y=3, width=12, height=6), width=12, height=12)
    key = tag("span.key", swatch, " received since the start")
    return tag(
        "section.members",
        tag("h2", heading),
        tag("div.scroll", tag("table", tag("thead", head), tag("tbody", *rows))),
        tag("p.caption", tag("span.strip", legend), key if round_ and round_.is_repair else ""),
    )


def newcomers_section(members: Sequence[Participant]) -> Markup:
    lines = (tag("li", name_of(each.id), badges(each, None), _hashed(each)) for each in members)
    return tag("section.newcomers", tag("h2", "Here, and not in this round"), tag("ul", *lines))


def name_of(id_: str) -> Markup:
    return tag("bdi", shortened(id_, _WIDEST_NAME), title=id_)


def _hashed(member: Participant) -> str:
    hello = member.hello
    if hello.stage != "hashing" or hello.is_pulling or hello.role.keeps or not hello.pieces:
        return ""
    return f"{min(hello.hashed, hello.pieces.count):,} of {hello.pieces.count:,} checked"


def _branch(tree: SideTree, index: int) -> Markup:
    box = f"0 {px(-_ROW_HEIGHT / 2)} {px(tree.width)} {_ROW_HEIGHT}"
    row = tree.row(index, _ROW_HEIGHT)
    return tag("td.branch", tag("svg", row, viewBox=box, width=tree.width, height=_ROW_HEIGHT))


@lru_cache(2)
def _strips(has_sets: tuple[int, ...]) -> tuple[list[Markup], Markup]:
    """They are most of the work of drawing, and stay the same through a round."""
    matrix = Matrix(Instance(("",) * len(has_sets), has_sets), _STRIP_WIDTH)
    box = f"0 {px(-_STRIP_HEIGHT / 2)} {px(matrix.width or 1)} {_STRIP_HEIGHT}"
    rows = (matrix.row(has_set, 0, _STRIP_HEIGHT + 2) for has_set in has_sets)
    strips = [
        tag("svg", row, viewBox=box, preserveAspectRatio="none", aria_hidden="true") for row in rows
    ]
    return strips, matrix.legend("member")


def _holding(member: Participant, round_: Round | None, available: int, everything: int) -> Markup:
    """Progress is reported in generations, so between the ends the count is an estimate."""
    if member.hello.stage != "ready":
        return joined([_hashed(member)])
    total, held = everything.bit_count(), (member.hello.bitmap & everything).bit_count()
    received = member.received if round_ and round_.is_repair else 0
    now = held + int((available.bit_count() - held) * received)
    if member.is_whole:
        now = total
    return holding_bar(held, now, total)


def holding_bar(held: int, now: int, total: int) -> Markup:
    start, gained = (f"{100 * count / (total or 1):.1f}%" for count in (held, now - held))
    bar = tag(
        "svg",
        tag("rect.track", width="100%", height="100%"),
        tag("rect.held", width=start, height="100%"),
        tag("rect.sent", x=start, y="20%", width=gained, height="60%"),
        aria_hidden="true",
    )
    percent = tag("span", f"{100 * now // total if total else 100}%")
    return tag("div", bar, percent, title=f"{now:,} of {total:,} packets, {held:,} at the start")


def _output(member: Participant, round_: Round | None, speakers: int) -> Markup:
    if not round_:
        return joined([])
    output, merges = member.output, round_.merges
    if output.frames < output.planned:
        return joined([tag("b", f"{output.frames:,}"), f" of {output.planned:,}"])
    if round_.sent and round_.sent.frames:
        count = output.frames
    elif merges and len(merges[-1].members) == speakers and round_.plans == 1:
        count = merges[-1].rates.get(member.id, 0)
    else:
        return joined([])
    return tag("b", f"{count:,}") if count else joined(["0"])
