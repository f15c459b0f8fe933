"""The slow parts of a repair are *jobs*: functions of a store, which the driver runs on a thread.

Those here check and finish the folder. `row_jobs.py` has those that code, and `pieces.py` those
that move whole packets.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from mergecast.protocol import bitmaps
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store


@dataclass
class Result:
    gained: int = 0
    """Packets that are now in the store and verified."""
    lost: int = 0
    """Packets that were held, and no longer hash correctly."""
    unwritable: int = 0
    """Packets that were right, and that the store could not take."""
    unwanted: int = 0
    """Packets that the store does not keep."""
    payloads: dict[int, bytes] = field(default_factory=dict)
    """To send, by position or by packet."""
    compressed: dict[int, bytes] = field(default_factory=dict)
    """Those of the payloads that were worth compressing."""
    wanted: list[int] = field(default_factory=list)
    """Columns that have to come as top-ups."""
    corrupted: bool = False
    """Some decoded packets had the wrong hash."""
    culprits: list[int] = field(default_factory=list)
    """Seats whose data was wrong."""
    wrong: set[int] = field(default_factory=set)
    """Packets that were pulled, and had the wrong hash."""
    suspects: list[int] = field(default_factory=list)
    """Pieces to hash again, as their files have changed since."""
    has_more: bool = False
    """The job was one step of several, and not the last."""


def scan(layout: Layout, pieces: Iterable[int], store: Store) -> Result:
    good: list[int] = []
    bad: list[int] = []
    for piece in pieces:
        verdicts = [store.holds(extent) for extent in layout.packets[piece]]
        (good if all(verdicts) else bad).append(piece)
        for single, verdict in zip(layout.singles.get(piece, ()), verdicts, strict=False):
            (good if verdict else bad).append(single)
    unwanted = (packet for packet in bad if not any(map(store.wants, layout.packets[packet])))
    gained, lost = bitmaps.from_numbers(good), bitmaps.from_numbers(bad)
    return Result(gained=gained, lost=lost, unwanted=bitmaps.from_numbers(unwanted))


def search(layout: Layout, store: Store) -> Result:
    found = store.search()
    return Result(gained=layout.packets_of(found) if found else 0, has_more=found is not None)


def copy_ahead(store: Store) -> Result:
    return Result(has_more=store.copy_ahead())


def fill(store: Store) -> Result:
    return Result(has_more=store.fill())


def find_suspects(layout: Layout, store: Store) -> Result:
    return Result(suspects=layout.pieces_of(store.disturbed()))


def finish(files: Sequence[int], is_last: bool, store: Store) -> Result:
    store.finish(files)
    if is_last:
        store.finish_folders()
    return Result()
