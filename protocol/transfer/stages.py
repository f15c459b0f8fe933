"""The work on a folder before an exchange and after it. Each stage says which job is due next."""

from collections.abc import Callable
from functools import partial

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.interface.events import Hashed
from mergecast.protocol.messages.compression import compress
from mergecast.protocol.transfer import jobs, pieces
from mergecast.protocol.transfer.jobs import Result
from mergecast.protocol.transfer.ledger import Ledger, Task

# A job is kept short, so that progress shows and an interrupt need not wait long.
_BYTES_PER_SCAN = 8 * 1024 * 1024
_LONGEST_SCAN, _STEP = 1.5, 4
_FILES_PER_FINISH = 2048
_SAMPLE_BYTES = 2 * 1024 * 1024


def _pieces_per_scan(layout: Layout) -> int:
    return _BYTES_PER_SCAN // layout.manifest.piece_size


def _sample(layout: Layout, store: Store) -> Result:
    """Pieces from all over the folder, each as it is and compressed."""
    count = max(1, _SAMPLE_BYTES // layout.manifest.piece_size)
    spread = range(0, layout.piece_count, -(-layout.piece_count // count) or 1)
    payloads = {piece: pieces.read(layout, piece, store) for piece in spread}
    return Result(payloads=payloads, compressed={p: compress(data) for p, data in payloads.items()})


class Hashing:
    """Learns what the folder holds: it scans each piece in its place, then searches elsewhere."""

    def __init__(self, tell: Callable[[Hashed], object], *, takes_a_sample: bool) -> None:
        self.is_done = False
        self.compressed = 100
        """The percentage of its size that the sample has when it is compressed."""
        self._must_sample = takes_a_sample
        self._tell = tell
        self._scanned = self._searches = self._size = 0
        self._bytes = _BYTES_PER_SCAN // _STEP

    def note_job_time(self, seconds: float) -> None:
        """A slow disk gets smaller jobs, or it could not be told from one that hangs."""
        is_quick = seconds < _LONGEST_SCAN
        self._bytes = (
            min(self._bytes * _STEP, _BYTES_PER_SCAN) if is_quick else self._bytes // _STEP or 1
        )

    @property
    def progress(self) -> int:
        """It rises with each job, searches included, so that peers can tell work from a stall."""
        return self._scanned + self._searches

    def next_task(self, layout: Layout) -> Task:
        total = layout.piece_count
        count = max(1, self._bytes // layout.manifest.piece_size)
        if batch := range(self._scanned, min(self._scanned + count, total)):
            then = partial(self._on_scanned, batch.stop, layout)
            return Task(partial(jobs.scan, layout, batch), then)
        if self._must_sample:
            return Task(partial(_sample, layout), self._on_sampled)
        return Task(partial(jobs.search, layout), self._on_searched)

    def _on_scanned(self, scanned: int, layout: Layout, _: Result) -> None:
        self._scanned, total = scanned, layout.piece_count
        self._size = self._size or layout.manifest.size
        self._tell(Hashed(scanned, total, self._size * scanned // total, self._size))

    def _on_sampled(self, result: Result) -> None:
        self._must_sample = False
        if plain := sum(map(len, result.payloads.values())):
            self.compressed = min(100, 1 + 100 * sum(map(len, result.compressed.values())) // plain)

    def _on_searched(self, result: Result) -> None:
        self._searches += 1
        self.is_done = not result.has_more


class Finishing:
    """Makes what is held durable, in four steps.

    1. Fill the places that need no transmission, such as zeros and repeats of a piece.
    2. Look for suspects, the pieces whose files have changed, and list the files that are whole.
    3. Hash the suspects again, and fill once more.
    4. Finish the whole files.

    The list is true only of the holdings that it was made from. So when they change, in step 3 or
    through the exchange, step 2 comes again.
    """

    def __init__(self) -> None:
        self._is_filled = False
        self._listed_for: int | None = None
        """The holdings at the last look, or None if a look is due whatever they are."""
        self._suspects: list[int] = []
        self._whole_files: list[int] | None = None
        """Those still to finish. An empty list needs a job too, as that finishes the folders."""

    def is_done(self, ledger: Ledger) -> bool:
        return self._listed_for == ledger.has and self._whole_files is None

    def start_over(self) -> None:
        self._listed_for, self._is_filled = None, False

    def next_task(self, ledger: Ledger) -> Task | None:
        if self.is_done(ledger):
            return None
        layout = ledger.layout
        if self._suspects:
            count = _pieces_per_scan(layout)
            again, self._suspects = self._suspects[:count], self._suspects[count:]
            return Task(partial(jobs.scan, layout, again), partial(self._on_rescanned, ledger))
        if not self._is_filled:
            return Task(jobs.fill, partial(self._on_filled, ledger))
        if self._listed_for != ledger.has or self._whole_files is None:
            return Task(partial(jobs.find_suspects, layout), partial(self._on_suspects, ledger))
        batch, rest = self._whole_files[:_FILES_PER_FINISH], self._whole_files[_FILES_PER_FINISH:]
        return Task(partial(jobs.finish, batch, not rest), partial(self._on_finished, ledger, rest))

    def _on_filled(self, ledger: Ledger, result: Result) -> None:
        self._is_filled = not result.has_more
        ledger.note_work()

    def _on_suspects(self, ledger: Ledger, result: Result) -> None:
        self._suspects, self._listed_for = result.suspects, ledger.has
        incomplete = set(ledger.layout.incomplete_files(ledger.has))
        files = range(len(ledger.layout.manifest.files))
        self._whole_files = [number for number in files if number not in incomplete]

    def _on_rescanned(self, ledger: Ledger, _: Result) -> None:
        self._is_filled = False  # A spoiled copy of a piece can be filled again from another.
        ledger.note_work()

    def _on_finished(self, ledger: Ledger, rest: list[int], _: Result) -> None:
        self._whole_files = rest or None
        ledger.note_work()
