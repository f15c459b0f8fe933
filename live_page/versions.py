"""The page of a publication: who has which version."""

import time

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page.badges import Badge
from mergecast.live_page.page import document, header_of
from mergecast.protocol.versions.status import TITLES, Machine, Status, ago, cells, tally


def versions_html(status: Status, title: str) -> str:
    now = int(time.time())
    newest = f"Version {status.version}" if status.version else "No version yet"
    when = f", published {ago(now - status.published)}" if status.published is not None else ""
    absence = "" if status.publisher_reached else " The publisher is not reached."
    hero = tag("div", tag("h1", tally(status)), tag("p.lead", f"{newest}{when}.{absence}"))
    head = tag("thead", tag("tr", *(tag("th", each, scope="col") for each in TITLES)))
    table = tag("table", head, tag("tbody", *(_row(each, now) for each in status.members)))
    main = tag(
        "main",
        tag("section.hero", hero),
        tag("section.machines", tag("div.scroll", table)),
        data_round="0",
        data_step=0,
        data_merges=0,
    )
    link = (
        tag("span.link.live", "● Live")
        if status.reached
        else tag("span.link.lost", "○ Nobody is on")
    )
    return document(tally(status), header_of(title, tag("nav"), link), main)


def _row(machine: Machine, now: int) -> Markup:
    name, version, seen, state, edits, problems = cells(machine, now)
    kind, sign = ("done", "✓") if machine.up_to_date else ("slow", "!")
    badge = Badge(*(("busy", "↓") if machine.activity == "fetching" else (kind, sign)), state)
    texts = (tag("td.text", tag("bdi", each)) for each in (edits, problems))
    first = tag("th", tag("bdi", name), scope="row")
    return tag("tr", first, tag("td", version), tag("td", seen), tag("td", badge.badge()), *texts)
