"""Where the swarm stands, in one sentence and on a line of stages."""

from collections import Counter

from mergecast.html_report.markup import Markup, tag
from mergecast.live_page.badges import INCOMPLETE, PULLING, statuses
from mergecast.live_page.bookmark import worth_showing
from mergecast.live_page.copies import (
    ABSENCES,
    count_of_the_whole,
    figures_of,
    tally_of,
    who_is_absent,
)
from mergecast.protocol.errors import listed
from mergecast.protocol.observing.reasons import why
from mergecast.protocol.observing.story import (
    Activity,
    Participant,
    PullProgress,
    Round,
    Stage,
    Story,
)
from mergecast.protocol.wording import counted

_STAGE_NAMES = ("Gather", "Merge", "Agree", "Send", "Done")
_TOGETHER = "They made the plan together, with nobody in charge."


def headline(story: Story, round_: Round | None) -> tuple[str, str]:
    """The sentence, and one that explains it."""
    if news := _hold(story, round_) or _copies(story, round_) or _pulls(story, round_):
        return news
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
    goes_on = round_.is_group and round_.stage is Stage.SENDING
    if gone := [m.id for m in round_.members if m.is_lost and (m.output.planned or not goes_on)]:
        verb = "has" if len(gone) == 1 else "have"
        return f"{listed(gone, 3)} {verb} gone", "Any who remain will plan again."
    awaited = listed([each.id for each in round_.members if each.is_awaited], 4)
    waiting = f" Waiting for {awaited}." if awaited else ""
    if round_.stage is Stage.MERGING:
        return f"{members} are forming coalitions", f"Each checks every merge.{waiting}"
    if round_.stage is Stage.ACCEPTING:
        return f"{members} are checking the plan", f"It counts once all accept it.{waiting}"
    out = _left_out(round_)
    finished = sum(each.has_finished and not each.is_dropped for each in round_.members)
    without = f" It goes on without {listed(out, 3)}." if out else ""
    return (
        f"Sending: {finished:,} of {counted(len(round_.members) - len(out), 'member')} finished",
        f"One coded packet can fill a different gap at each member.{without}{waiting}",
    )


def _left_out(round_: Round) -> list[str]:
    return [each.id for each in round_.members if each.is_dropped or each.is_lost]


def _is_latest(story: Story, round_: Round | None) -> bool:
    return not round_ or round_ is worth_showing(story)[-1]


def _hold(story: Story, round_: Round | None) -> tuple[str, str] | None:
    awaited = max((each.hello.role.awaits for each in story.present), default=0)
    if not (awaited and _is_latest(story, round_)):
        return None
    here = sum(m.hello.stage == "ready" or bool(m.hello.role.awaits) for m in story.present)
    return (
        f"The start is held: {here:,} of {counted(awaited, 'member')} ready",
        "Nothing is sent until all are here, so that one broadcast can serve them.",
    )


def is_about_copies(story: Story, round_: Round | None) -> bool:
    """In a share, people ask first how far each copy is. An earlier round is shown for its plan."""
    return story.is_a_share and _is_latest(story, round_)


def _copies(story: Story, round_: Round | None) -> tuple[str, str] | None:
    """No round need have had everybody in it, so an ending too is told by all who were seen."""
    copies, activities = story.copies, {each.activity for each in story.copies}
    has_ended = story.has_concluded and activities <= {Activity.WHOLE, *ABSENCES}
    is_news = has_ended and len(copies) > 1 and _is_latest(story, round_)
    if not (is_news or is_about_copies(story, round_)):
        return None
    if len(copies) == 1:
        return "Nobody has joined yet", "Each member appears here as it comes."
    way = _way(story, round_) if story.is_connected or story.has_concluded else ""
    return count_of_the_whole(copies), f"{who_is_absent(copies)} {way}".strip()


def _way(story: Story, round_: Round | None) -> str:
    if pulling := _pulling(story, round_):
        return f"Data goes directly between members{why(pulling)}"
    if round_ and not round_.is_idle and round_.stage < Stage.FINISHED and not round_.is_replaced:
        out = _left_out(round_)
        without = f" It goes on without {listed(out, 3)}." if out else ""
        doing = "under way" if round_.stage is Stage.SENDING else "being planned"
        return f"A broadcast is {doing}.{without}"
    if any(each.hello.role.broadcast for each in story.present):
        return "A broadcast is under way. Its start was not seen, so its figures are missing."
    has_broadcast = bool(round_ and round_.sent and round_.sent.frames)
    if story.pullers:
        way = "Some data was broadcast, and some went" if has_broadcast else "Data went"
        return f"{way} directly between members{why(story.pullers)}"
    if has_broadcast:
        return _TOGETHER
    return "Nothing is left to send." if story.has_concluded else ""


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
        kept = [each for each in round_.members if not each.is_dropped]
        is_given_up = any(each.id in ids for each in kept)
        is_over = is_given_up or all(each.has_finished for each in kept)
        if not (is_over and _is_latest(story, round_)):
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
    if out := _left_out(round_):
        return "The broadcast has ended", f"It went on without {listed(out, 4)}."
    verb = "are whole" if all(each.is_whole for each in round_.members) else "have finished"
    return f"All {members} {verb}", _TOGETHER


def hero_section(story: Story, round_: Round | None, members: tuple[Participant, ...]) -> Markup:
    sentence, explanation = headline(story, round_)
    if is_about_copies(story, round_) or _copies(story, round_):
        tally = tally_of(story.copies)
    else:
        tally = Counter(status for member in members for status in statuses(member, round_))
        tally.update(PULLING for each in story.pullers if each.is_pulling)
    has_no_plan = (story.pullers or story.has_concluded) and (not round_ or round_.is_idle)
    aside = "" if has_no_plan or _pulling(story, round_) else _stages(round_)
    return tag(
        "section.hero",
        tag(
            "div",
            tag("h1", tag("bdi", sentence), aria_live="polite"),
            tag("p.lead", tag("bdi", explanation)),
            tag("p.tally", *(status.badge(count) for status, count in tally.most_common())),
        ),
        figures_of(story.copies) if is_about_copies(story, round_) else aside,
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
