"""Where an agent stands, and every way in which that changes.

There are two small machines. The *phase* says how far the current view has got, and the *roster
state* whether that view still fits who is there. They are apart because a change of members ends
nothing by itself: if the member is back before anybody announces new holdings, the view goes on.

A member has *finished* once it has said in this view that it needs nothing more. When one leaves
during a transfer:

1. Its withdrawal (with a key, its `bye`) or its silence takes it off the roster: ROSTER_CHANGED.
2. The next `advance` reviews the roster. If that member and this agent had both finished, the state
   is FINISHED_LEFT, and otherwise OUTDATED. Any member that has not finished is thus OUTDATED, and
   its next announcement or view makes the rest so too.
3. While OUTDATED, no data is sent (`moves_data`), and a repair does not conclude. The agent decodes
   what it can of the rows that have come, for one retry time at most, and announces what it holds.
4. When the roster has held still for the settle time, or a peer already speaks in the new view,
   VIEW_STARTS: the others negotiate a new plan for what they still lack, and frames of the old view
   are dropped. After losing the broker, an agent without a key first allows a peer timeout.
5. An agent that ends up lacking pieces does not conclude until one peer timeout after the member
   left, in case it comes back. Its result names the member.

With the feature `groups`, most departures are FINISHED_LEFT too, and a member can conclude outside
any view. `grouping.py` has those rules.

`Session` decides when each trigger is due. Nothing else changes either state.
"""

from enum import Enum, auto

from mergecast.protocol.membership.starts import Finding


class Phase(Enum):
    GATHERING = auto()
    """There is no view yet."""
    NEGOTIATING = auto()
    ACCEPTING = auto()
    """This agent has accepted the plan, and waits for the others to."""
    EXCHANGING = auto()
    """The plan is agreed. An agent that only plans waits here for the commit."""
    CONCLUDED = auto()
    ABANDONED = auto()
    """A member made a wrong move, so this view can get no further."""


class RosterState(Enum):
    CURRENT = auto()
    """The roster is the members of the view."""
    UNREVIEWED = auto()
    """It has changed, and has yet to be compared with the view. Data still moves."""
    FINISHED_LEFT = auto()
    """It lacks only members that the view no longer needs."""
    OUTDATED = auto()
    """It differs in a way that calls for a new view."""


class Trigger(Enum):
    """The `Finding` of a review of the roster is a trigger too."""

    VIEW_STARTS = auto()
    FALSE_START = auto()
    """The first view had enough members only by counting some that turn out to be gone."""
    LEAVES_VIEW = auto()
    """It has stepped aside, or the senders have gone on without it."""
    MAY_GO = auto()
    """It has stepped aside, and nobody needs it."""
    PLAN_ACCEPTED = auto()
    ALL_ACCEPTED = auto()
    ALL_FINISHED = auto()
    WRONG_MOVE = auto()
    ROSTER_CHANGED = auto()


_P, _R, _T = Phase, RosterState, Trigger

# For each trigger, the states in which it may come, and the state that it leads to from each.
PHASES: dict[Trigger | Finding, dict[Phase, Phase]] = {
    _T.VIEW_STARTS: dict.fromkeys(Phase, _P.NEGOTIATING),
    _T.LEAVES_VIEW: dict.fromkeys(Phase, _P.GATHERING),
    _T.MAY_GO: {_P.GATHERING: _P.CONCLUDED},
    _T.PLAN_ACCEPTED: {_P.NEGOTIATING: _P.ACCEPTING},
    _T.ALL_ACCEPTED: {_P.ACCEPTING: _P.EXCHANGING},
    _T.ALL_FINISHED: {_P.EXCHANGING: _P.CONCLUDED},
    # A wrong acceptance can still turn up after a commit has shown the plan to be agreed.
    _T.WRONG_MOVE: dict.fromkeys((_P.NEGOTIATING, _P.ACCEPTING, _P.EXCHANGING), _P.ABANDONED)
    | {_P.CONCLUDED: _P.CONCLUDED},
    _T.FALSE_START: dict.fromkeys((_P.NEGOTIATING, _P.ACCEPTING, _P.ABANDONED), _P.GATHERING),
}
ROSTER_STATES: dict[Trigger | Finding, dict[RosterState, RosterState]] = {
    _T.ROSTER_CHANGED: dict.fromkeys(RosterState, _R.UNREVIEWED) | {_R.OUTDATED: _R.OUTDATED},
    Finding.SAME: dict.fromkeys(RosterState, _R.CURRENT),
    Finding.ONLY_FINISHED_LEFT: dict.fromkeys(RosterState, _R.FINISHED_LEFT),
    Finding.DIFFERENT: dict.fromkeys(RosterState, _R.OUTDATED),
    _T.VIEW_STARTS: dict.fromkeys(RosterState, _R.CURRENT),
}


class Lifecycle:
    def __init__(self) -> None:
        self._phase = Phase.GATHERING
        self._roster = RosterState.CURRENT
        self._is_online = False

    def fire(self, trigger: Trigger | Finding) -> None:
        """A trigger that the tables do not allow is a bug, and raises `KeyError`."""
        if trigger in PHASES:
            self._phase = PHASES[trigger][self._phase]
        if trigger in ROSTER_STATES:
            self._roster = ROSTER_STATES[trigger][self._roster]

    def set_online(self, is_online: bool) -> None:
        """Losing the broker changes neither state. The agent waits, and keeps its view."""
        self._is_online = is_online

    @property
    def phase(self) -> Phase:
        return self._phase

    @property
    def is_online(self) -> bool:
        return self._is_online

    @property
    def is_agreed(self) -> bool:
        return self._phase in (Phase.EXCHANGING, Phase.CONCLUDED)

    @property
    def is_current(self) -> bool:
        return self._roster is RosterState.CURRENT

    @property
    def is_outdated(self) -> bool:
        return self._roster is RosterState.OUTDATED

    @property
    def negotiates(self) -> bool:
        """Moves go on in an outdated view too, as it may yet conclude or be returned to."""
        return self._phase not in (Phase.GATHERING, Phase.ABANDONED)

    @property
    def moves_data(self) -> bool:
        return self._is_online and self.is_agreed and not self.is_outdated
