"""Where the swarm stands, in one sentence and on a line of stages."""

from collections import Counter

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page.status import INCOMPLETE, statuses
from mergecast.protocol.errors import listed
from mergecast.protocol.observing.story import Member, Round, Stage, Story
from mergecast.protocol.wording import counted

_STAGE_NAMES = ("Gather", "Merge", "Agree", "Send", "Done")


def headline(story: Story, round_: Round | None) -> tuple[str, str]:
    """The sentence, and one that explains it."""
    if not round_:
        if not story.is_connected:
            return "Waiting for the broker", "The page fills in as soon as it answers."
        here = f"{counted(len(story.present), 'member')} so far" if story.present else None
        return here or "Nobody is here yet", "Each says what it holds. Then they merge."
    members = counted(len(round_.members), "member")
    if round_.is_replaced:
        return (
            f"Round {round_.number} was cut short",
            "Its members changed, so those who are there plan again for what they still lack.",
        )
    if round_.stage is Stage.FINISHED:
        return _outcome(round_, members)
    if gone := [each.id for each in round_.members if each.departure and not each.has_finished]:
        verb = "has" if len(gone) == 1 else "have"
        return f"{listed(gone, 3)} {verb} gone", "Any who remain will plan again."
    awaited = listed([each.id for each in round_.members if each.is_awaited], 4)
    waiting = f" Waiting for {awaited}." if awaited else ""
    if round_.stage is Stage.MERGING:
        return f"{members} are forming coalitions", f"Each checks every merge.{waiting}"
    if round_.stage is Stage.ACCEPTING:
        return f"{members} are checking the plan", f"It counts once all accept it.{waiting}"
    finished = sum(each.has_finished for each in round_.members)
    return (
        f"Sending: {finished:,} of {members} finished",
        f"One coded packet can fill a different gap at each member.{waiting}",
    )


def _outcome(round_: Round, members: str) -> tuple[str, str]:
    if not round_.is_repair:
        broadcasts = counted(round_.figures.minimum or 0, "broadcast")
        return f"{members} agreed on {broadcasts}", "No plan sends fewer, and nobody was in charge."
    if lacking := [each.id for each in round_.members if INCOMPLETE in statuses(each, round_)]:
        return "Finished, with pieces missing", f"Not whole: {listed(lacking, 4)}."
    if round_.is_idle:
        return f"{members} hold the same", "There is nothing to send."
    verb = "are whole" if all(each.is_whole for each in round_.members) else "have finished"
    return f"All {members} {verb}", "They made the plan together, with nobody in charge."


def hero_section(story: Story, round_: Round | None, members: tuple[Member, ...]) -> Markup:
    sentence, explanation = headline(story, round_)
    tally = Counter(status for member in members for status in statuses(member, round_))
    return tag(
        "section.hero",
        tag(
            "div",
            tag("h1", tag("bdi", sentence), aria_live="polite"),
            tag("p.lead", tag("bdi", explanation)),
            tag("p.tally", *(status.badge(count) for status, count in tally.most_common())),
        ),
        _stages(round_),
    )


def _stages(round_: Round | None) -> Markup:
    now = round_.stage if round_ else Stage.GATHERING
    items: list[Markup] = []
    for stage in Stage:
        if stage is Stage.SENDING and round_ and not round_.is_repair:
            continue
        is_past = stage < now or now is Stage.FINISHED
        selector = "li.past" if is_past else "li.now" if stage is now else "li"
        dot = tag("span.dot", "✓" if is_past else str(len(items) + 1), aria_hidden="true")
        current = "step" if stage is now else "false"
        items.append(tag(selector, dot, _STAGE_NAMES[stage], aria_current=current))
    return tag("ol.stages", *items, aria_label="Stages")
