"""One agent's copy of the folder, through its stages: fetching, hashing, exchanging, finishing."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.interface.actions import Job
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.messages.frames import Frame
from mergecast.protocol.messages.models import (
    DIRECT,
    FEATURES,
    GROUPS,
    MANIFEST_2,
    TRAINS,
    Fetch,
    Hello,
    Pieces,
    Role,
    to_base64,
)
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.fetching import Fetcher, answer
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task
from mergecast.protocol.transfer.manifest_diff import Forms
from mergecast.protocol.transfer.recovery import Recovery
from mergecast.protocol.transfer.stages import Finishing, Hashing

_ASKERS_AT_ONCE = 32


class _Purpose(Enum):
    OWN = auto()
    EXCHANGE = auto()
    PULLS = auto()


class Folder:
    """Runs one job at a time, and keeps the ledger in step with the store."""

    def __init__(self, manifest: Manifest | str, settings: Settings, outbox: Outbox) -> None:
        self._settings = settings
        self.digest = manifest if isinstance(manifest, str) else manifest.digest
        earlier = settings.earlier_manifest, settings.earlier_parsed
        self._fetcher = Fetcher(manifest, *earlier) if isinstance(manifest, str) else None
        self.ledger = None if isinstance(manifest, str) else Ledger(Layout(manifest))
        self._askers: dict[Address, Fetch] = {}
        self._outbox = outbox
        self.offer = settings.offer
        """What this member announces of its part in pulls."""
        self.role = Role(awaits=settings.together)
        """What it announces of its place among the others, but for `keeps`."""
        self.is_leaving = False
        """It is whole, and will step aside once that is on its disk. Until then it is not ready."""
        self.round_trip = 0.0
        """Seconds that the manifest's holder took to answer, if it was fetched."""
        self._before_pulls: int | None = None
        self._conceals_pulls = False
        features: tuple[str, ...] = (
            (*FEATURES, DIRECT, GROUPS) if self.offer else (*FEATURES, GROUPS)
        )
        features += (TRAINS,) if settings.channel else ()
        self._terms = {**settings.terms, "manifest": self.digest, "features": features}
        self._hashing = Hashing(outbox.add, takes_a_sample=settings.is_source and bool(self.offer))
        self._finishing = Finishing()
        self._running: Task | None = None
        self._purpose = _Purpose.OWN
        self._pulls_saved = 0
        self._may_copy_ahead = False
        self._recovery: Recovery | None = None

    @property
    def layout(self) -> Layout:
        assert self.ledger, "the manifest has been fetched"
        return self.ledger.layout

    @property
    def deadline(self) -> float:
        return self._fetcher.ask_at if self._fetcher else math.inf

    @property
    def is_fetching(self) -> bool:
        return self._fetcher is not None

    @property
    def asks_in_vain(self) -> bool:
        return bool(self._fetcher and self._fetcher.asks_in_vain)

    @property
    def is_busy(self) -> bool:
        return self._running is not None

    @property
    def is_ready(self) -> bool:
        return self._hashing.is_done

    @property
    def is_pulling(self) -> bool:
        return bool(self.offer and self.offer.pulling)

    @property
    def is_complete(self) -> bool:
        """Whether it has all that it is to keep, which may be only a part."""
        return self.ledger is not None and not self.ledger.lacks

    @property
    def compressed(self) -> int:
        return self._hashing.compressed

    @property
    def is_finished(self) -> bool:
        """Whether all that is held has been made durable."""
        return self.ledger is not None and self._finishing.is_done(self.ledger)

    def can_be_read_by(self, hello: Hello) -> bool:
        return not self.ledger or self.layout.manifest.version == 1 or MANIFEST_2 in hello.features

    def hello(self) -> Hello:
        has_all = self.is_ready and self.ledger and self.ledger.has == self.layout.pieces
        keeps = self._settings.keeps and has_all and not self.is_leaving
        role = self.role.model_copy(update={"keeps": True}) if keeps else self.role
        if self._settings.stay and self.ledger and self.ledger.unwanted:
            role = role.model_copy(update={"stays": True})
        terms = {**self._terms, "direct": self.offer, "group": role}
        if not self.ledger:
            return Hello.holding(0, **terms, stage="fetching")
        layout = self.ledger.layout
        pieces = Pieces(count=layout.piece_count, size=layout.manifest.piece_size)
        if self.is_ready and not (self.is_pulling or self.is_leaving or role.awaits):
            shown = self._before_pulls if self._conceals_pulls and not self.is_complete else None
            has = self.ledger.has if shown is None else shown
            skips = layout.skipped(has, self.ledger.unwanted)
            singles = to_base64(layout.expanded(skips) & ~skips & ~has) if skips else ""
            pieces = pieces.model_copy(update={"singles": singles})
            return Hello.holding(has, **terms, pieces=pieces, skips=to_base64(skips) or None)
        steps = min(self._hashing.progress + self._pulls_saved, MAX_PACKETS)
        unwanted = self.ledger.unwanted if self.is_ready else 0
        terms |= {"pieces": pieces, "skips": to_base64(unwanted) or None}
        return Hello.holding(0, **terms, stage="hashing", hashed=steps)

    def move(self, settings: Settings) -> None:
        """Take over the addresses."""
        self._terms |= settings.terms
        if self.offer and (new := settings.offer):
            self.offer = self.offer.model_copy(update={"hosts": new.hosts, "port": new.port})

    def set_role(self, **fields: object) -> None:
        self.role = self.role.model_copy(update=fields)

    def conceal_pulls(self, *, conceals: bool) -> None:
        """A short trial of pulls would make each of a crowd's has-sets differ from the rest."""
        self._conceals_pulls = conceals

    def exchange(
        self, statement: Statement, seating: Seating, seat: int, codes: Sequence[Code]
    ) -> Exchange:
        assert self.ledger
        return Exchange(self._settings, self.ledger, self._outbox, statement, seating, seat, codes)

    def fetch_manifest(
        self,
        holders: Sequence[Address],
        has_forms: Callable[[Address], bool],
        now: float,
        retry: float,
        hear_reports: Sequence[Address],
    ) -> None:
        """If any `hear_reports`, only they are asked. Others may have left unnoticed."""
        if self._fetcher and (
            request := self._fetcher.request(hear_reports or holders, has_forms, now, retry)
        ):
            self._outbox.send(request, as_report=any(request.id == a.id for a in hear_reports))

    def on_reconnected(self) -> None:
        if self._fetcher:
            self._fetcher.on_reconnected()

    def on_new_holder(self) -> None:
        if self._fetcher:
            self._fetcher.on_new_holder()

    def on_fetch(self, asker: Address, fetch: Fetch, members: int) -> None:
        if len(self._askers) >= _ASKERS_AT_ONCE + members:  # Those left out ask again.
            raise MessageError("overflow")
        if self.ledger:
            self._askers[asker] = fetch

    def serve_manifest(self) -> None:
        while self._askers:
            asker, fetch = self._askers.popitem()
            if part := answer(fetch, self.digest, self._forms, self._outbox.largest_part):
                self._outbox.send_to(asker, part)

    def on_manifest_part(self, frame: Frame, now: float) -> None:
        if self._fetcher and (manifest := self._fetcher.receive(frame, now)):
            self.round_trip = self._fetcher.first_trip
            self._fetcher, self.ledger = None, Ledger(Layout(manifest))

    def check_again(self) -> None:
        """An agent that stays may have finished long ago, so it looks again in each view."""
        self._finishing.start_over()

    def start_next_job(
        self, exchange: Exchange | None, seeds: Sequence[int], pull_task: Callable[[], Task | None]
    ) -> None:
        """Hashing comes first. After that, pulls take turns with all other work.

        Time that is left over goes to what would otherwise wait for the last piece.
        """
        if self.is_busy or not self.ledger:
            return
        if not self.is_ready:
            self._start(self._hashing.next_task(self.layout), _Purpose.OWN)
        elif self._purpose is not _Purpose.PULLS and (task := pull_task()):
            self._start(task, _Purpose.PULLS)
        elif exchange and (task := exchange.next_task(seeds)):
            self._start(task, _Purpose.EXCHANGE)
        elif self._has_all(exchange) and (task := self._finishing.next_task(self.ledger)):
            self._start(task, _Purpose.OWN)
        elif task := pull_task():
            self._start(task, _Purpose.PULLS)
        elif self._may_copy_ahead and not self.is_complete:
            self._start(Task(jobs.copy_ahead, self._on_copied_ahead), _Purpose.OWN)

    def salvage(self, exchange: Exchange, seeds: Sequence[int]) -> bool:
        """Return whether a job may still be at work on the rows of this ending exchange."""
        if not self.is_busy and (task := exchange.salvage_task(seeds)):
            self._start(task, _Purpose.EXCHANGE)
        return self.is_busy and not (self._purpose is _Purpose.PULLS and exchange.is_received)

    def _on_copied_ahead(self, result: Result) -> None:
        self._may_copy_ahead = result.has_more

    def _has_all(self, exchange: Exchange | None) -> bool:
        """Whether all that can be had has come. A folder that pulls made whole needs no view."""
        if self.is_leaving:
            return True
        return exchange.is_received if exchange else bool(self._pulls_saved and self.is_complete)

    def _start(self, task: Task, purpose: _Purpose) -> None:
        self._running, self._purpose = task, purpose
        self._outbox.add(Job(self.layout, task.run))

    def job_done(self, result: Result, seconds: float) -> bool:
        """Return whether there is something to announce."""
        assert self.ledger
        assert self._running
        task, self._running = self._running, None
        before, losses, has_news = self.ledger.has, self.ledger.losses, False
        self.ledger.apply(result)
        if not self.is_ready:
            has_news = True
            self._before_pulls = self.ledger.has
            self._hashing.note_job_time(seconds)
        elif self.ledger.has != before:
            self._count_recovery(result.gained & ~self.layout.expanded(before))
            # The others expect what the exchange brings, but no loss and no find of our own.
            has_news = self.ledger.losses != losses or self._purpose is not _Purpose.EXCHANGE
            self._may_copy_ahead = True
            if result.lost:  # Once they are back, the holdings would pass for finished.
                self._finishing.start_over()
            if result.lost or self._purpose is _Purpose.EXCHANGE:
                self._before_pulls = None
            self._pulls_saved += bool(result.gained) and self._purpose is _Purpose.PULLS
        task.then(result)
        if self.is_ready and not self._recovery:
            self._recovery = Recovery(self.ledger)
        return has_news

    def _count_recovery(self, packets: int) -> None:
        assert self._recovery
        self._outbox.count_recovered(packets.bit_count())
        self._outbox.add(self._recovery.look())

    @cached_property
    def _forms(self) -> Forms:
        return Forms(self.layout.manifest.to_bytes())
