"""The page: which sections it has, and where they go. It works without its script, too."""

from collections.abc import Sequence

from mergecast.html_report.forest import Forest
from mergecast.html_report.markup import Markup, tag
from mergecast.html_report.side_tree import SideTree
from mergecast.live_page.bookmark import Bookmark, worth_showing
from mergecast.live_page.coalitions import coalitions_section, upright_on
from mergecast.live_page.copies import copies_section
from mergecast.live_page.headline import headline, hero_section, is_about_copies
from mergecast.live_page.members import members_section, newcomers_section
from mergecast.live_page.pulls import pulls_section
from mergecast.live_page.traffic import traffic_section
from mergecast.protocol.observing.story import LogLine, Round, Story


def page_html(story: Story, title: str, bookmark: Bookmark) -> str:
    round_, rounds = bookmark.round_in(story), worth_showing(story)
    others = [each for each in story.present if not each.hello.is_pulling]  # Those have a section.
    members, merges = (round_.members, round_.merges) if round_ else (tuple(others), ())
    step = len(merges) if bookmark.step is None else min(bookmark.step, len(merges))
    by_id = {member.id: member for member in members}
    silent = [member for member in members if member.is_silent]
    speakers = {id_: member for id_, member in by_id.items() if not member.is_silent}
    forest = Forest(speakers, merges, step)
    screens = upright_on(round_)
    tree = SideTree(forest) if merges and screens == "upright-nowhere" else None
    members = (*(by_id[id_] for id_ in tree.clients), *silent) if tree else tuple(by_id.values())
    in_merges = [member for member in members if not member.is_silent]
    is_latest = not rounds or round_ is rounds[-1]
    newcomers = [each for each in others if each.id not in by_id and is_latest]
    is_share = is_about_copies(story, round_)
    shown = {*by_id, *(each.id for each in story.present), *(each.id for each in story.pullers)}
    earlier = [each for each in story.copies if each.id not in shown and is_latest]
    has_plan = bool(round_ and not round_.is_idle)
    main = tag(
        f"main.{screens}",
        hero_section(story, round_, members),
        tag("div", copies_section(story.copies, "Members") if is_share else ""),
        tag(
            "div.pair",
            coalitions_section(round_, in_merges, forest, step, has_pulls=bool(story.pullers)),
            traffic_section(round_, rounds, story.pullers),
        ),
        tag("div", pulls_section(story.pullers) if story.pullers and not is_share else ""),
        tag("div", newcomers_section(newcomers) if newcomers and not is_share else ""),
        tag(
            "div",
            members_section(round_, members, tree, "In the broadcast" if is_share else "Members")
            if members and (has_plan or not is_share)
            else "",
        ),
        tag("div", copies_section(earlier, "Seen earlier") if earlier and not is_share else ""),
        _log(story.log),
        data_round=str(round_.number if round_ else 0),
        data_step=step,
        data_merges=len(merges),
    )
    return document(
        headline(story, round_)[0], _header(story, title, bookmark, round_, rounds), main
    )


def document(title: str, header: Markup, main: Markup) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · Mergecast"),
        tag("link", rel="icon", href="icon.svg"),
        tag("link", rel="stylesheet", href="report.css"),
        tag("link", rel="stylesheet", href="page.css"),
        tag("script", src="page.js", type="module"),
    )
    body = tag("body", header, main)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _header(
    story: Story, title: str, bookmark: Bookmark, shown: Round | None, rounds: Sequence[Round]
) -> Markup:
    links = [
        tag(
            "a",
            str(each.number),
            href=Bookmark(each.number).link,
            aria_current="page" if each is shown else "false",
        )
        for each in rounds
    ]
    if bookmark != Bookmark():
        link = tag("a.link", "Latest »", href=Bookmark().link)
    elif story.is_over:
        link = tag("span.link", "■ Ended")
    elif story.is_connected:
        link = tag("span.link.live", "● Live")
    else:
        link = tag("span.link.lost", "○ No broker")
    nav = tag("nav", *(["Round ", *links] if len(links) > 1 else []), aria_label="Rounds")
    return header_of(title, nav, link)


def header_of(title: str, nav: Markup, link: Markup) -> Markup:
    return tag(
        "header",
        tag("span.brand", "Mergecast"),
        tag("bdi.title", title),
        nav,
        link,
        tag("span.link.stopped", "○ Stopped. This is the last that was seen."),
    )


def _log(entries: Sequence[LogLine]) -> Markup:
    lines = (
        tag(
            "li",
            tag("time", f"{int(e.seconds) // 60}:{int(e.seconds) % 60:02}"),
            tag("bdi", e.text),
        )
        for e in reversed(entries)
    )
    return tag("section.log", tag("details", tag("summary", "What happened"), tag("ul", *lines)))
