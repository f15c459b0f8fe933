"""Who is in a share and how far each is, by name, from one member's events."""

import time
from collections.abc import Mapping
from dataclasses import replace

from mergecast.agents.driver import EventHandler
from mergecast.agents.sharing.display import Display, Standing
from mergecast.agents.sharing.endpoints import Endpoints
from mergecast.agents.sharing.names import by_name, former_runs
from mergecast.agents.sharing.restarts import MOST_REMEMBERED, Restarts
from mergecast.protocol import bitmaps
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.events import (
    Event,
    Hashed,
    Joined,
    Merged,
    Progressed,
    Pulled,
    Recovered,
    Troubled,
)
from mergecast.protocol.limits import MAX_FEW
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.session import Session
from mergecast.protocol.session.troubles import SILENCE
from mergecast.protocol.transfer.disk_watch import HUNG

_PAUSE_PER_MEMBER = 0.2


class Attendance:
    """An event handler that passes each event on."""

    def __init__(
        self, session: Session, endpoints: Endpoints, tell: EventHandler, *, stays: bool
    ) -> None:
        self._stays, self._glanced_at = stays, 0.0
        self.whole: dict[str, None] = {}
        """The other members that have become whole, in that order. They may have left since."""
        self._session, self._endpoints, self._tell = session, endpoints, tell
        self._display = tell if isinstance(tell, Display) else Display()
        self._display.on_counters(session.counters)
        self._layout: Layout | None = None
        self._standings: dict[str, Standing] = {}
        self._replaced: set[Address] = set()
        self._present: set[str] = set()
        self._pulling: dict[str, Hello] = {}
        """By id, those that were pulling at the last look around."""
        self._announced: dict[str, tuple[str, Hello]] = {}
        """By name, the id and the announcement of its latest run."""
        self._revision = -1
        self._restarts = Restarts()

    @property
    def has_only_the_stuck_left(self) -> bool:
        """Whether there are others, and waiting for any of them would be in vain."""
        others = self._session.announcements
        others.pop(self._session.me, None)
        done = {a for a, h in others.items() if h.role.keeps or (h.role.stays and h.role.aside)}
        stuck = [self._is_stuck(by_name(a.id), h) for a, h in others.items() if a not in done]
        return bool(stuck) and all(stuck)

    def _is_stuck(self, name: str, hello: Hello) -> bool:
        has_trouble = hello.role.disk == HUNG or self._restarts.keeps_restarting(name)
        return has_trouble and self._restarts.gains_nothing(name)

    def __call__(self, event: Event) -> None:
        folder = self._session.folder
        if not self._layout and folder and folder.ledger:
            self._layout = folder.layout
            self._display.on_manifest(folder.layout.manifest)
        if not isinstance(event, Joined | Pulled) or self._has_time_for_news():
            self._follow(event)
        self._tell(event)

    def _follow(self, event: Event) -> None:
        if isinstance(event, Progressed):
            self._on_progress(event)
        elif isinstance(event, Pulled):
            self._on_pulled(event)
        elif isinstance(event, Troubled):
            self._on_troubled(by_name(event.id), event.cause)
        elif not isinstance(event, Hashed | Recovered | Merged):
            self._look_around()

    def _has_time_for_news(self) -> bool:
        """A member that will soon leave takes only a glance at a crowd now and then."""
        now, members = time.monotonic(), len(self._present)
        is_in_a_hurry = members > MAX_FEW and not self._stays
        if is_in_a_hurry and now < self._glanced_at + members * _PAUSE_PER_MEMBER:
            return False
        self._glanced_at = now
        return True

    def _on_troubled(self, name: str, cause: str) -> None:
        self._look_around()
        if not self._restarts.keeps_restarting(name):  # That explains all the rest.
            self._display.on_trouble(name, cause)

    def _on_pulled(self, event: Pulled) -> None:
        """The event comes first, as the announcements may already be further on."""
        name = by_name(event.id)
        id_, latest = self._announced.get(name, ("", None))
        if id_ == event.id and latest and latest.role.aside:
            return  # Another member's event has already shown this one to be whole.
        if self._layout and name != by_name(self._session.me.id):
            self._present.add(name)
            hello = self._hello_of_puller(event.id)
            part = self._part(hello) if hello else 1
            held = 1 - (event.total - event.held) / max(1, part * event.total)
            self._update(Standing(name, "here", max(0, held), part))
        if event.id not in self._pulling:
            self._look_around()

    def _hello_of_puller(self, id_: str) -> Hello | None:
        """Going through the whole room is left for one that was not pulling at the last look."""
        if id_ in self._pulling:
            return self._pulling[id_]
        return next((h for a, h in self._session.announcements.items() if a.id == id_), None)

    def _look_around(self) -> None:
        if self._revision == self._session.revision:
            return
        for name in self._restarts.note_present(self._session.announcements):
            self._display.on_trouble(name, "it keeps being restarted")
        self._drop_former_runs()
        announcements, before = self._session.announcements, self._announced
        self._endpoints.note_members(announcements)
        self._present = {by_name(address.id) for address in announcements}
        if not self._layout:
            return
        self._revision = self._session.revision
        self._announced = {
            by_name(address.id): (address.id, announcements[address])
            for address in sorted(announcements, key=lambda each: each.incarnation)
            if announcements[address].stage == "ready"
        }
        self._announced.pop(by_name(self._session.me.id), None)
        for name, (id_, hello) in self._announced.items():
            known = before.get(name)
            if not known or (known[0], known[1].stance) != (id_, hello.stance):
                held, standing = self._held(hello), self._standings.get(name)
                was_whole = standing and standing.state == "whole"
                stays_whole = hello.role.aside or (was_whole and held == 1)
                self._update(
                    Standing(name, "whole" if stays_whole else "here", held, self._part(hello))
                )
        self._pulling = {a.id: hello for a, hello in announcements.items() if hello.is_pulling}
        self._note_hashing(announcements)
        self._note_departures()

    def _note_departures(self) -> None:
        """The event that tells of a member as whole may still be to come."""
        gone = self._standings.keys() - self._present
        departures = self._session.departures if gone else {}
        latest = {by_name(id_): each for id_, each in departures.items()}
        for name in gone:
            standing, departure = self._standings.pop(name), latest.get(name)
            if standing.state != "whole" and not (departure and departure.hello.role.aside):
                cause = SILENCE if departure and departure.was_silent else None
                self._display.on_standing(replace(standing, state="gone", cause=cause))

    def _note_hashing(self, announcements: Mapping[Address, Hello]) -> None:
        others = {by_name(address.id) for address, hello in announcements.items() if hello.hashed}
        others -= {by_name(self._session.me.id), *self._announced, *map(by_name, self._pulling)}
        for name in sorted(others):
            if self._standings.get(name) != (checking := Standing(name, "checking", 0)):
                self._update(checking)

    def _drop_former_runs(self) -> None:
        """That saves the peer timeout. It is done once each, in case two names are alike."""
        session = self._session
        for address in set(former_runs(session.announcements)) - {session.me, *self._replaced}:
            if len(self._replaced) < MOST_REMEMBERED:
                self._replaced.add(address)
                session.give_up_on(address, "was restarted", time.monotonic())

    def _on_progress(self, event: Progressed) -> None:
        name = by_name(event.id)
        if event.whole:  # Its goodbye may have been read in the same breath.
            self._update(Standing(name, "whole", 1))
        elif name in self._announced and name not in self.whole:
            held = self._held(hello := self._announced[name][1])
            gain = self._held(*self._session.announcements.values()) - held
            held += gain * event.done / max(1, event.total)
            self._update(Standing(name, "here", held, self._part(hello)))

    def _update(self, standing: Standing) -> None:
        name = standing.name
        if standing.state != "whole":
            self.whole.pop(name, None)
            self._restarts.note_held(name, standing.held)
        elif name in self.whole:
            return
        elif len(self.whole) < MOST_REMEMBERED:
            self.whole[name] = None
            self._restarts.forget(name)
        if name in self._present:
            self._standings[name] = standing
        self._display.on_standing(standing)

    def _part(self, hello: Hello) -> float:
        assert self._layout
        if not hello.skipped:
            return 1
        return self._layout.lacking(0, hello.skipped).bit_count() / max(1, self._layout.piece_count)

    def _held(self, *hellos: Hello) -> float:
        """The share of the pieces that these members hold between them, or one of its part."""
        assert self._layout
        layout, skips = self._layout, hellos[0].skipped if len(hellos) == 1 else 0
        lacks = layout.lacking(bitmaps.union(hello.bitmap for hello in hellos), skips)
        total = layout.lacking(0, skips).bit_count()
        return 1 - lacks.bit_count() / total if total else 1
