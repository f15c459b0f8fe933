"""Getting a manifest from the swarm by its digest, one part at a time."""

import math
from collections.abc import Sequence

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.errors import InputError, MessageError
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.limits import MAX_MANIFEST_BYTES, MAX_PART_BYTES
from mergecast.protocol.messages.frames import Frame, Kind
from mergecast.protocol.messages.models import Fetch
from mergecast.protocol.messages.topics import Address

_TRIES_PER_HOLDER = 3


def part_of(digest: str, content: bytes, offset: int, length: int = MAX_PART_BYTES) -> Frame:
    part = content[offset : offset + length]
    return Frame(Kind.MANIFEST, digest[:32], 0, len(content), offset, part)


class Fetcher:
    """Holders may lay the JSON out differently, so all parts come from one of them."""

    def __init__(self, digest: str) -> None:
        self.ask_at = -math.inf
        self._digest = digest
        self._holder: Address | None = None
        self._tries = 0
        self._unanswered = 0
        self._content = bytearray()
        self._flight: Flight | None = None
        """A part is as long as its window, so that it keeps no probes waiting on a slow link."""
        self._parts = 0
        self._asked_at = self._trip = 0.0
        self.first_trip = 0.0
        """Seconds from the first request to the first part."""

    @property
    def asks_in_vain(self) -> bool:
        return self._unanswered >= _TRIES_PER_HOLDER

    def request(self, holders: Sequence[Address], now: float, retry: float) -> Fetch | None:
        if now < self.ask_at:
            return None
        self.ask_at = now + 2 * max(retry, self._trip)
        if not holders:
            return None
        flight = self._flight = self._flight or Flight(senders=1, headroom=retry / 2)
        if self._holder not in holders or self.asks_in_vain:
            if (holder := holders[self._tries % len(holders)]) != self._holder:
                self._content.clear()
            self._holder, self._unanswered = holder, 0
            self._tries += 1
        elif not self._unanswered:
            self._trip = min(now - self._asked_at, 10 * retry)
            flight.on_receipt(self._parts, now)
        assert self._holder
        length = min(flight.window, MAX_PART_BYTES)
        if not self._unanswered:
            self._asked_at, self._parts = now, self._parts + 1
            flight.on_sent(self._parts, length, now)
        self._unanswered += 1
        return Fetch(id=self._holder.id, offset=len(self._content), length=length)

    def on_reconnected(self) -> None:
        """What went unanswered may never have left, and is no reason to try another holder."""
        self.ask_at, self._unanswered = -math.inf, min(self._unanswered, 1)

    def on_new_holder(self) -> None:
        if not self._holder:
            self.ask_at = -math.inf

    def receive(self, frame: Frame, now: float) -> Manifest | None:
        total = frame.generation
        if frame.view != self._digest[:32] or frame.position != len(self._content):
            raise MessageError("repeated")
        if total > MAX_MANIFEST_BYTES or frame.position + len(frame.payload) > total:
            raise MessageError("oversized")
        self._content += frame.payload
        if self._parts:
            self.first_trip = self.first_trip or now - self._asked_at
        if len(self._content) < total:
            self.ask_at, self._unanswered = -math.inf, 0
            return None
        content, self._content, self._holder = bytes(self._content), bytearray(), None
        try:
            manifest = Manifest.from_bytes(content)
        except InputError as error:
            raise MessageError("malformed", str(error)) from None
        if manifest.digest != self._digest:
            raise MessageError("malformed", "not the manifest that was asked for")
        return manifest
