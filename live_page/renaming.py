"""Showing members under shorter names than their ids."""

from collections.abc import Callable
from dataclasses import replace

from mergecast.protocol import Merge
from mergecast.protocol.observing.story import LogLine, Participant, Round, Story


def renamed(story: Story, rename: Callable[[str], str]) -> Story:
    """`rename` takes an id, or a sentence with ids in it."""
    return replace(
        story,
        present=_members(story.present, _names(story.present, rename)),
        rounds=tuple(_round(each, _names(each.members, rename)) for each in story.rounds),
        pullers=tuple(replace(each, id=rename(each.id)) for each in story.pullers),
        # A member that was restarted has a new id and its old name, and its latest run counts.
        copies=tuple({rename(c.id): replace(c, id=rename(c.id)) for c in story.copies}.values()),
        log=tuple(LogLine(entry.seconds, rename(entry.text)) for entry in story.log),
    )


def _names(members: tuple[Participant, ...], rename: Callable[[str], str]) -> dict[str, str]:
    """If two would look alike, all keep their ids."""
    names = {member.id: rename(member.id) for member in members}
    return names if len(set(names.values())) == len(names) else {id_: id_ for id_ in names}


def _members(members: tuple[Participant, ...], names: dict[str, str]) -> tuple[Participant, ...]:
    return tuple(replace(member, id=names[member.id]) for member in members)


def _round(round_: Round, names: dict[str, str]) -> Round:
    if all(id_ == name for id_, name in names.items()):
        return round_
    merges = tuple(
        Merge(
            tuple(names[id_] for id_ in merge.members),
            merge.alpha,
            {names[id_]: rate for id_, rate in merge.rates.items()},
            merge.proposer and names[merge.proposer],
        )
        for merge in round_.merges
    )
    return replace(round_, members=_members(round_.members, names), merges=merges)
