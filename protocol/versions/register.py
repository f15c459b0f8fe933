"""Every machine that was ever seen. Registers merge in any order to the same result."""

from collections.abc import Iterable, Iterator, Mapping

from mergecast.protocol.versions.heads import LAST_SECOND
from mergecast.protocol.versions.notes import MOST_ENTRIES, RegisterEntry

_BYTES_PER_PART = 32 * 1024


class Register:
    def __init__(self, entries: Iterable[RegisterEntry] = ()) -> None:
        self.entries: dict[tuple[str, str], RegisterEntry] = {}
        self.revision = 0
        self.merge(entries)

    def merge(self, entries: Iterable[RegisterEntry]) -> None:
        for entry in entries:
            if _is_later(entry, self.entries.get(entry.key)):
                self.entries[entry.key] = entry
                self.revision += 1
        if (excess := len(self.entries) - MOST_ENTRIES) > 0:
            by_worth = sorted(self.entries.values(), key=lambda e: (not e.forgotten, e.time, e.key))
            for entry in by_worth[:excess]:
                del self.entries[entry.key]

    def stamped(self, entry: RegisterEntry, milliseconds: int) -> RegisterEntry:
        """Later than all that is known of its machine, whatever the clock says."""
        known = self.entries.get(entry.key)
        time = min(max(milliseconds, known.time + 1 if known else 0), 1000 * LAST_SECOND)
        return entry.model_copy(update={"time": time})

    def forget(self, name: str, milliseconds: int) -> list[RegisterEntry]:
        """The marks that it leaves keep others from bringing the machine back."""
        found = [each for each in self.entries.values() if each.name == name and not each.forgotten]
        marks = [
            self.stamped(RegisterEntry(name=name, tag=e.tag, forgotten=True), milliseconds)
            for e in found
        ]
        self.merge(marks)
        return marks

    def beyond(self, theirs: Mapping[tuple[str, str], RegisterEntry]) -> list[RegisterEntry]:
        return [each for key, each in self.entries.items() if _is_later(each, theirs.get(key))]


def in_parts(entries: Iterable[RegisterEntry]) -> Iterator[tuple[RegisterEntry, ...]]:
    part, size = list[RegisterEntry](), 0
    for entry in entries:
        part.append(entry)
        if (size := size + len(entry.model_dump_json().encode())) >= _BYTES_PER_PART:
            yield tuple(part)
            part, size = [], 0
    if part:
        yield tuple(part)


def _is_later(entry: RegisterEntry, other: RegisterEntry | None) -> bool:
    if not other or entry.time != other.time:
        return not other or entry.time > other.time
    return entry.model_dump_json() > other.model_dump_json()
