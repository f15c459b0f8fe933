"""Which swarm a follower should be in, if any. Each decides that from the cards alone."""

import math
from typing import NamedTuple

from mergecast.protocol.versions.bulletin import Bulletin
from mergecast.protocol.versions.heads import Head
from mergecast.protocol.versions.notes import Card

HELPERS = 4
"""So many members serve a version while its publisher is off."""

FETCH_GRACE, SERVE_GRACE = 10.0, 2.0
"""Seconds for which a duty outlasts its cause, since a broker that moves hides everybody."""


class Duty(NamedTuple):
    manifest: str
    head: Head | None = None
    """The version to fetch and put in. Without one, the member serves."""


def holders(bulletin: Bulletin, manifest: str) -> list[Card]:
    cards = bulletin.members
    return [c for c in cards if c.stays and c.entry and c.entry.manifest == manifest]


class Duties:
    def __init__(self) -> None:
        self.deadline = math.inf
        self._current: Duty | None = None

    def choose(self, bulletin: Bulletin, due: Head | None, now: float) -> Duty | None:
        """`due` is the highest head, if the folder should be brought to it now."""
        current = self._current
        if duty := _called_for(bulletin, due):
            self._current, self.deadline = duty, math.inf
        elif not current or now >= self.deadline or current.head not in (None, due):
            self._current, self.deadline = None, math.inf
        elif self.deadline == math.inf:
            self.deadline = now + (FETCH_GRACE if current.head else SERVE_GRACE)
        return self._current


def _called_for(bulletin: Bulletin, due: Head | None) -> Duty | None:
    """A recall comes first: the version that is being fetched may be the very one to take back."""
    cards, own = bulletin.present.values(), bulletin.posting.entry
    if recalled := [card.wants for card in cards if card.recall and card.wants]:
        return Duty(min(recalled))
    if due and (holders(bulletin, due.manifest) or (own and own.manifest == due.manifest)):
        return Duty(due.manifest, due)
    if not (own and own.manifest):
        return None
    wanting, others = [c for c in cards if c.wants == own.manifest], holders(bulletin, own.manifest)
    is_helper = (
        bulletin.publisher not in others and sum(c.run < bulletin.run for c in others) < HELPERS
    )
    if any(is_helper or card.activity == "stalled" for card in wanting):
        return Duty(own.manifest)
    return None
