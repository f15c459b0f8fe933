"""A row for each member that pulls or has pulled: how far it got, and why it went that way."""

from collections.abc import Sequence

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page.badges import GONE, PULLED, PULLING, WHOLE
from mergecast.live_page.members import holding_bar, name_of
from mergecast.protocol.observing.reasons import WORDS
from mergecast.protocol.observing.story import PullProgress
from mergecast.protocol.wording import amount


def pulls_section(pullers: Sequence[PullProgress]) -> Markup:
    titles = {"who": "Member", "has": "Progress", "out": "Pulled", "why": "Why", "state": "State"}
    head = tag("tr", *(tag(f"th.{name}", title, scope="col") for name, title in titles.items()))
    table = tag("table", tag("thead", head), tag("tbody", *map(_row, pullers)))
    return tag(
        "section.members.pulls",
        tag("h2", "Direct pulls"),
        tag("div.scroll", table),
        tag("p.caption", "These pieces go straight from one member to another, outside any plan."),
    )


def _row(puller: PullProgress) -> Markup:
    ended = WHOLE if puller.is_whole else GONE if puller.has_gone else PULLED
    status = PULLING if puller.is_pulling else ended
    return tag(
        "tr",
        tag("th.who", name_of(puller.id), scope="row"),
        tag("td.has", holding_bar(puller.held_at_first, puller.held, puller.pieces)),
        tag("td.out", amount(puller.bytes)),
        tag("td.why", WORDS.get(puller.reason or "", "")),
        tag("td.state", status.badge()),
    )
