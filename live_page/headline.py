"""Where the swarm stands, in one sentence and on a line of stages."""

from collections import Counter

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page.place import worth_showing
from mergecast.live_page.status import INCOMPLETE, PULLING, statuses
from mergecast.protocol.errors import listed
from mergecast.protocol.observing.reasons import why
from mergecast.protocol.observing.story import Member, PullProgress, Round, Stage, Story
from mergecast.protocol.wording import counted

_STAGE_NAMES = ("Gather", "Merge", "Agree", "Send", "Done")


def headline(story: Story, round_: Round | None) -> tuple[str, str]:
    """The sentence, and one that explains it."""
    if about_pulls := _pulls(story, round_):
        return about_pulls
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


def _pulls(story: Story, round_: Round | None) -> tuple[str, str] | None:
    """None unless pulls are the news. A broadcast that is under way comes first."""
    has_plan = bool(round_ and not round_.is_idle)
    if pulling := _pulling(story, round_):
        verb = "is" if len(pulling) == 1 else "are"
        sentence = f"{counted(len(pulling), 'member')} {verb} pulling pieces"
        return sentence, f"Data goes directly between members{why(pulling)}"
    if has_plan or not story.pullers:
        return None
    sentence = f"{counted(len(story.pullers), 'member')} pulled pieces"
    if round_ and round_.stage is Stage.FINISHED:
        if any(INCOMPLETE in statuses(each, round_) for each in round_.members):
            return None
        if len(round_.members) > 1 and all(each.is_whole for each in round_.members):
            sentence = f"All {counted(len(round_.members), 'member')} are whole"
    return sentence, f"Data went directly between members{why(story.pullers)}"


def _pulling(story: Story, round_: Round | None) -> list[PullProgress]:
    """Those that pull now, unless the round that is shown is an earlier one, or has work to do."""
    pulling = [each for each in story.pullers if each.is_pulling]
    if round_ and not round_.is_idle:
        ids = {each.id for each in pulling}
        is_given_up = any(each.id in ids for each in round_.members)
        is_over = is_given_up or all(each.has_finished for each in round_.members)
        if not is_over or round_ is not worth_showing(story)[-1]:
            return []
    return pulling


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
    tally.update(PULLING for each in story.pullers if each.is_pulling)
    has_only_pulls = story.pullers and (not round_ or round_.is_idle)
    return tag(
        "section.hero",
        tag(
            "div",
            tag("h1", tag("bdi", sentence), aria_live="polite"),
            tag("p.lead", tag("bdi", explanation)),
            tag("p.tally", *(status.badge(count) for status, count in tally.most_common())),
        ),
        "" if has_only_pulls or _pulling(story, round_) else _stages(round_),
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
