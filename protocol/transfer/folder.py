"""One agent's copy of the folder, through its stages: fetching, hashing, exchanging, finishing."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.interface.actions import Job
from mergecast.protocol.interface.events import Hashed, Recovered
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.limits import MAX_PACKETS, MAX_PART_BYTES
from mergecast.protocol.messages.frames import Frame
from mergecast.protocol.messages.models import FEATURES, MANIFEST_2, Fetch, Hello, Pieces
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer import jobs
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.fetching import Fetcher, part_of
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task

# A job is kept short, so that progress shows and an interrupt need not wait long.
_BYTES_PER_SCAN = 8 * 1024 * 1024
_FILES_PER_FINISH = 2048

_ASKERS_AT_ONCE = 32


class Folder:
    """Runs one job at a time, and keeps the ledger in step with the store."""

    def __init__(self, manifest: Manifest | str, settings: Settings, outbox: Outbox) -> None:
        self._settings = settings
        self.digest = manifest if isinstance(manifest, str) else manifest.digest
        self._fetcher = Fetcher(manifest) if isinstance(manifest, str) else None
        self.ledger = None if isinstance(manifest, str) else Ledger(Layout(manifest))
        self._has_news = False
        """Packets have gone, or have turned up from outside the exchange."""
        self._askers: dict[Address, Fetch] = {}
        self._outbox = outbox
        self._terms = {**settings.terms, "manifest": self.digest, "features": FEATURES}
        self._scanned = self._searches = 0
        self._has_searched = self._is_filled = False
        self._first_lack = self._has_before_job = 0
        self._finished_as: int | None = None
        """The holdings at which the files were last finished, or are being so."""
        self._suspects: list[int] = []
        self._to_finish: list[int] | None = None
        self._then: Callable[[Result], None] | None = None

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
    def is_busy(self) -> bool:
        return self._then is not None

    @property
    def is_ready(self) -> bool:
        return self._has_searched

    @property
    def is_complete(self) -> bool:
        return self.ledger is not None and self.ledger.has == self.ledger.layout.pieces

    @property
    def is_finished(self) -> bool:
        """Whether all that is held has been made durable."""
        return bool(
            self.ledger and self._finished_as == self.ledger.has and self._to_finish is None
        )

    def can_be_read_by(self, hello: Hello) -> bool:
        return not self.ledger or self.layout.manifest.version == 1 or MANIFEST_2 in hello.features

    def hello(self) -> Hello:
        if not self.ledger:
            return Hello.holding(0, **self._terms, stage="fetching")
        layout = self.ledger.layout
        pieces = Pieces(count=layout.piece_count, size=layout.manifest.piece_size)
        if self.is_ready:
            return Hello.holding(self.ledger.has, **self._terms, pieces=pieces)
        steps = min(self._scanned + self._searches, MAX_PACKETS)  # A search is progress too.
        return Hello.holding(0, **self._terms, pieces=pieces, stage="hashing", hashed=steps)

    def exchange(
        self, statement: Statement, seating: Seating, seat: int, codes: Sequence[Code]
    ) -> Exchange:
        assert self.ledger
        return Exchange(self._settings, self.ledger, self._outbox, statement, seating, seat, codes)

    def fetch_manifest(self, holders: Sequence[Address], now: float, retry: float) -> None:
        if self._fetcher and (request := self._fetcher.request(holders, now, retry)):
            self._outbox.send(request)

    def on_new_holder(self) -> None:
        if self._fetcher:
            self._fetcher.on_new_holder()

    def on_fetch(self, asker: Address, fetch: Fetch) -> None:
        if len(self._askers) >= _ASKERS_AT_ONCE:  # they ask again
            raise MessageError("overflow")
        if self.ledger and fetch.offset < len(self._manifest_bytes):
            self._askers[asker] = fetch

    def serve_manifest(self) -> None:
        while self._askers:
            asker, fetch = self._askers.popitem()
            length = min(fetch.length or MAX_PART_BYTES, self._outbox.largest_part)
            part = part_of(self.digest, self._manifest_bytes, fetch.offset, length)
            self._outbox.send_to(asker, part)

    def on_manifest_part(self, frame: Frame) -> None:
        if self._fetcher and (manifest := self._fetcher.receive(frame)):
            self._fetcher, self.ledger = None, Ledger(Layout(manifest))

    def check_again(self) -> None:
        """An agent that stays may have finished long ago, so it looks again in each view."""
        self._finished_as, self._is_filled = None, False

    def start_next_job(self, exchange: Exchange | None, seeds: Sequence[int]) -> None:
        """Hashing needs nobody; the rest waits for an exchange that all have agreed on."""
        if self.is_busy or not self.ledger:
            return
        task = self._scan_task()
        if exchange and not task:
            task = exchange.next_task(seeds)
            if not task and exchange.is_received:
                task = self._finish_task()
        if task:
            self._start(task)

    def salvage(self, exchange: Exchange, seeds: Sequence[int]) -> bool:
        """Return whether a job is still at work on the rows of this ending exchange."""
        if not self.is_busy and (task := exchange.salvage_task(seeds)):
            self._start(task)
        return self.is_busy

    def _start(self, task: Task) -> None:
        self._then = task.then
        self._outbox.add(Job(self.layout, task.run))

    def job_done(self, result: Result) -> bool:
        """Return whether there is something to announce."""
        assert self.ledger
        assert self._then
        ledger, then, self._then = self.ledger, self._then, None
        layout, before, was_ready = ledger.layout, ledger.has, self.is_ready
        self._has_before_job = before
        ledger.apply(result)
        if was_ready and ledger.has != before:
            self._has_news |= bool(before & result.lost)
            recovered = result.gained & ~layout.expanded(before)
            self._outbox.count_recovered(recovered.bit_count())
            lack = (layout.pieces & ~ledger.has).bit_count()
            self._first_lack = max(self._first_lack, lack)
            self._outbox.add(Recovered(self._first_lack - lack, self._first_lack))
        then(result)
        has_news, self._has_news = self._has_news or not was_ready, False
        return has_news

    def _scan_task(self) -> Task | None:
        if not self.ledger or self.is_ready:
            return None
        layout = self.ledger.layout
        if self._scanned == layout.piece_count:
            return Task(partial(jobs.search, layout), self._on_searched)
        count = _BYTES_PER_SCAN // layout.manifest.piece_size
        pieces = range(self._scanned, min(self._scanned + count, layout.piece_count))
        return Task(partial(jobs.scan, layout, pieces), partial(self._on_scanned, pieces.stop))

    def _finish_task(self) -> Task | None:
        """Find the files that have changed, hash them again, then finish the whole ones."""
        if not self.ledger or self.is_finished:
            return None
        layout = self.ledger.layout
        if self._suspects:
            count = _BYTES_PER_SCAN // layout.manifest.piece_size
            pieces, self._suspects = self._suspects[:count], self._suspects[count:]
            return Task(partial(jobs.scan, layout, pieces), self._on_rescanned)
        if not self._is_filled:
            return Task(jobs.fill, self._on_filled)
        if self._finished_as != self.ledger.has or self._to_finish is None:
            return Task(partial(jobs.find_suspects, layout), self._on_suspects)
        batch, rest = self._to_finish[:_FILES_PER_FINISH], self._to_finish[_FILES_PER_FINISH:]
        return Task(partial(jobs.finish, batch, not rest), partial(self._on_finished, rest))

    def _on_scanned(self, scanned: int, _: Result) -> None:
        assert self.ledger
        layout, self._scanned = self.ledger.layout, scanned
        self._first_lack = (layout.pieces & ~self.ledger.has).bit_count()
        self._outbox.add(Hashed(scanned, layout.piece_count))

    def _on_searched(self, result: Result) -> None:
        assert self.ledger
        self._has_searched = not result.has_more
        self._searches += 1
        self._first_lack = (self.layout.pieces & ~self.ledger.has).bit_count()

    def _on_filled(self, result: Result) -> None:
        self._is_filled = not result.has_more
        self._count_work(result)

    def _on_suspects(self, result: Result) -> None:
        assert self.ledger
        self._suspects = result.suspects
        layout, self._finished_as = self.ledger.layout, self.ledger.has
        incomplete = set(layout.incomplete_files(self.ledger.has))
        self._to_finish = [n for n in range(len(layout.manifest.files)) if n not in incomplete]

    def _on_finished(self, rest: list[int], result: Result) -> None:
        self._to_finish = rest or None
        self._count_work(result)

    def _on_rescanned(self, result: Result) -> None:
        assert self.ledger
        self._has_news |= self.ledger.has != self._has_before_job
        self._is_filled = False  # A spoiled copy of a piece can be filled again from another.
        self._count_work(result)

    def _count_work(self, _: Result) -> None:
        assert self.ledger
        self.ledger.note_work()

    @cached_property
    def _manifest_bytes(self) -> bytes:
        assert self.ledger
        return self.ledger.layout.manifest.to_bytes()
