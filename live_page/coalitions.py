"""The coalitions at one step, what happened at that step, and the way to the others."""

from collections.abc import Iterator, Sequence

from mergecast.html_report.forest import Forest
from mergecast.html_report.labels import braced, local_sum, number, shortened, text_width
from mergecast.html_report.markup import Markup, tag
from mergecast.html_report.upright_tree import MOST_UPRIGHT_CLIENTS, UprightTree
from mergecast.live_page.badges import statuses
from mergecast.live_page.bookmark import Bookmark
from mergecast.protocol import Merge
from mergecast.protocol.observing.story import Participant, Round, Stage
from mergecast.protocol.wording import counted

_SPACE, _SPACE_ON_A_PHONE = 680, 380
_NARROWEST_NAME = 72
_MOST_RATES = 12
_WIDEST_CHIP = 128


def upright_on(round_: Round | None) -> str:
    """The screens that have space for the upright tree, as a class. The others show boxes."""
    ids = [member.id for member in round_.speakers] if round_ and round_.merges else []
    if not 0 < len(ids) <= MOST_UPRIGHT_CLIENTS:
        return "upright-nowhere"
    if len({shortened(id_, _NARROWEST_NAME) for id_ in ids}) < len(ids) > 3:
        return "upright-nowhere"
    fits_a_phone = len(ids) * (max(map(text_width, ids)) + 56) <= _SPACE_ON_A_PHONE
    return "upright-everywhere" if fits_a_phone else "upright-if-wide"


def coalitions_section(
    round_: Round | None,
    members: Sequence[Participant],
    forest: Forest,
    step: int,
    *,
    has_pulls: bool,
) -> Markup:
    if has_pulls and (not round_ or round_.is_idle):
        text = "Pulls need no plan. Members merge only for what is left to broadcast."
        return tag("section.coalitions", tag("h2", "Coalitions"), tag("p.caption", text))
    parts = [_groups(round_, members, forest)] if members else []
    if round_ and (screens := upright_on(round_)) != "upright-nowhere":
        rates = {id_: merge.rates[id_] for id_, merge in forest.coalitions.items()}
        highest = max(rate for merge in round_.merges for rate in merge.rates.values())
        space = _SPACE if screens == "upright-if-wide" else _SPACE_ON_A_PHONE
        parts.append(UprightTree(forest, rates, highest, "member", space).drawing())
    if round_ and round_.merges:
        # The controls come first, so that they stay put while the drawing changes its height.
        stepper, history = _stepper(round_, step), _history(round_, step)
        parts = [stepper, _step(round_, forest, step), *parts, history]
    captions = (tag("p.caption", text) for text in _captions(round_, forest))
    return tag("section.coalitions", tag("h2", "Coalitions"), *parts, *captions)


def _captions(round_: Round | None, forest: Forest) -> Iterator[str]:
    if round_ and round_.is_idle and not round_.merges:
        yield "Nothing needs merging."
    elif round_ and round_.stage >= Stage.SENDING and len(forest.roots) > 1:
        yield "Merges are missing: they came before watching began, or need the manifest to follow."
    elif not (round_ and round_.merges):
        yield "The merges will appear here as they are proposed."
    if round_ and (silent := len(round_.members) - len(round_.speakers)):
        yield f"Those shown also stand for {counted(silent, 'other member')} with the same pieces."
    if round_ and round_.plans > 1:
        yield f"This is the first of {round_.plans:,} plans, each for a part of the packets."


def _groups(round_: Round | None, members: Sequence[Participant], forest: Forest) -> Markup:
    """A box for each coalition. It shows a crowd at a glance, where a tree would be pages long."""
    groups: dict[int, list[Participant]] = {}
    for member in members:
        groups.setdefault(id(forest.coalitions.get(member.id, member)), []).append(member)
    boxes = []
    for group in groups.values():
        chips = [_chip(member, round_, forest) for member in group]
        if merge := forest.coalitions.get(group[0].id):
            label = tag("span.total", f"{len(group):,} members send ", tag("b", local_sum(merge)))
            boxes.append(tag(f"div.group{forest.look(merge)}", label, *chips))
        else:
            boxes += chips
    return tag("div.groups", *boxes)


def _chip(member: Participant, round_: Round | None, forest: Forest) -> Markup:
    status = statuses(member, round_)[0]
    has_proposed = forest.latest and forest.latest.proposer == member.id
    return tag(
        f"span.chip.{status.kind}" + (".proposer" if has_proposed else ""),
        status.mark() if status.kind not in ("idle", "busy") else "",
        tag("bdi", shortened(member.id, _WIDEST_CHIP)),
        title=f"{member.id}: {status.words}",
    )


def _stepper(round_: Round, step: int) -> Markup:
    last = len(round_.merges)

    def button(name: str, sign: str, target: int, label: str) -> Markup:
        link = Bookmark(round_.number, max(0, min(target, last))).link
        is_idle = str(not 0 <= target <= last).lower()
        return tag("a.button", sign, id=name, href=link, aria_label=label, aria_disabled=is_idle)

    return tag(
        "div.stepper",
        tag("button.button", tag("span.play", "Replay"), tag("span.pause", "Pause"), id="play"),
        button("back", "‹", step - 1, "Previous merge"),  # noqa: RUF001
        tag("input", id="step", type="range", min=0, max=last, value=step, aria_label="Merge"),
        button("forward", "›", step + 1, "Next merge"),  # noqa: RUF001
    )


def _step(round_: Round, forest: Forest, step: int) -> Markup:
    if not (merge := forest.latest):
        text = "Each member stands alone, and offers to merge with the one that suits it best."
        return tag("div.step", tag("p", tag("b", "Before the first merge. "), text))
    broadcasts = counted(sum(merge.rates.values()), "broadcast")
    rates = [(id_, rate) for id_, rate in merge.rates.items() if rate]
    more = f"and {len(rates) - _MOST_RATES:,} more" if len(rates) > _MOST_RATES else ""
    sends = [
        tag("span.sends", tag("bdi", shortened(id_, _WIDEST_CHIP)), " sends ", tag("b", number(n)))
        for id_, n in rates[:_MOST_RATES]
    ]
    return tag(
        "div.step",
        tag(
            "p",
            tag("b", f"Merge {step:,} of {len(round_.merges):,}. "),
            tag("bdi.chip.proposer", merge.proposer or ""),
            " proposed ",
            tag("bdi", _named(merge)),
            f". They can pool what they hold in {broadcasts}. ",
            tag("span.alpha", f"α = {number(merge.alpha)}"),
            ": the whole swarm needs at least that many.",
        ),
        tag("p.rates", *sends, more),
    )


def _history(round_: Round, step: int) -> Markup:
    lines = (
        tag(
            "li",
            tag(
                "a",
                tag("bdi", _named(merge)),
                " by ",
                tag("bdi", merge.proposer or ""),
                f", α = {number(merge.alpha)}, sends {local_sum(merge)}",
                href=Bookmark(round_.number, at).link,
                aria_current="step" if at == step else "false",
            ),
        )
        for at, merge in enumerate(round_.merges, 1)
    )
    return tag("details.history", tag("summary", "Every merge"), tag("ol", *lines))


def _named(merge: Merge) -> str:
    count = len(merge.members)
    is_short = count <= MOST_UPRIGHT_CLIENTS and sum(map(len, merge.members)) <= 64
    return braced(merge.members) if is_short else f"a coalition of {count:,}"
