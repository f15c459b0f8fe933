"""The place in the story that a browser asks for."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from mergecast.protocol.observing.story import Round, Story


class Bookmark(NamedTuple):
    """None stands for the latest, and so follows the swarm."""

    round: int | None = None
    step: int | None = None

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        given = {name: query[name] for name in cls._fields if name in query}
        if not all(re.fullmatch("[0-9]{1,9}", value) for value in given.values()):
            raise ValueError("round and step are whole numbers")
        return cls(**{name: int(value) for name, value in given.items()})

    @property
    def link(self) -> str:
        given = [f"{name}={value}" for name, value in self._asdict().items() if value is not None]
        return "?" + "&".join(given) if given else "."

    def round_in(self, story: Story) -> Round | None:
        rounds = worth_showing(story)
        latest = rounds[-1] if rounds else None
        return next((each for each in rounds if each.number == self.round), latest)


def worth_showing(story: Story) -> list[Round]:
    """A sharer that is left alone starts a round of its own, which must not hide the last."""
    eventful = [each for each in story.rounds if not each.is_idle]
    if story.pullers and eventful and eventful[-1].is_replaced:  # Pulls have brought the rest.
        return [*eventful, story.rounds[-1]]
    return eventful or [each for each in story.rounds if len(each.members) > 1]
