"""Getting a manifest from the swarm by its digest, one part at a time."""

import math
from collections.abc import Callable, Sequence

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.errors import InputError, MessageError
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.folders.revisions import Parsed, parse_revision
from mergecast.protocol.limits import MAX_MANIFEST_BYTES, MAX_PART_BYTES
from mergecast.protocol.messages.compression import decompress
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import Fetch, from_base64, to_base64
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.transfer.manifest_diff import Form, Forms, ManifestPatch

_TRIES_PER_HOLDER = 3
_WORTH_AN_INDEX = 8 * 1024


def answer(fetch: Fetch, digest: str, forms: Forms, largest_part: int) -> Frame | None:
    form = Form(fetch.form or 0)
    content = forms.content(form, from_base64(fetch.held or ""))
    end = fetch.offset + min(fetch.length or largest_part, largest_part)
    if part := content[fetch.offset : end]:
        return Frame(FrameKind.MANIFEST, digest[:32], form, len(content), fetch.offset, part)
    return None


class Fetcher:
    """Holders may lay the JSON out differently, so all parts come from one of them."""

    def __init__(self, digest: str, earlier: bytes = b"", parsed: Manifest | None = None) -> None:
        """`earlier` is the text of a manifest that may be much like the one that is wanted."""
        self.ask_at = -math.inf
        self._digest, self._earlier = digest, earlier if len(earlier) >= _WORTH_AN_INDEX else b""
        self._known = Parsed(parsed, earlier) if parsed else None
        self._form = Form.PLAIN
        self._difference: ManifestPatch | None = None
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

    def request(
        self,
        holders: Sequence[Address],
        has_forms: Callable[[Address], bool],
        now: float,
        retry: float,
    ) -> Fetch | None:
        if now < self.ask_at:
            return None
        self.ask_at = now + 2 * max(retry, self._trip)
        if not holders:
            return None
        flight = self._flight = self._flight or Flight(senders=1, headroom=retry / 2)
        if self._holder not in holders or self.asks_in_vain:
            if (holder := holders[self._tries % len(holders)]) != self._holder:
                first = Form.INDEX if self._earlier else Form.SEGMENTS
                self._begin(first if has_forms(holder) else Form.PLAIN)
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
        return Fetch(
            id=self._holder.id,
            offset=len(self._content),
            length=length,
            form=self._form.value or None,
            held=to_base64(self._difference.held) if self._difference else None,
        )

    def on_reconnected(self) -> None:
        """What went unanswered may never have left, and is no reason to try another holder."""
        self.ask_at, self._unanswered = -math.inf, min(self._unanswered, 1)

    def on_new_holder(self) -> None:
        if not self._holder:
            self.ask_at = -math.inf

    def receive(self, frame: Frame, now: float) -> Manifest | None:
        total = frame.generation
        due = self._digest[:32], self._form, len(self._content)
        if (frame.view, frame.seat, frame.position) != due:
            raise MessageError("repeated")
        if total > MAX_MANIFEST_BYTES or frame.position + len(frame.payload) > total:
            raise MessageError("oversized")
        self._content += frame.payload
        if self._parts:
            self.first_trip = self.first_trip or now - self._asked_at
        try:
            if len(self._content) == total and (text := self._text(bytes(self._content))):
                self._content.clear()
                return self._parsed(text)
        except MessageError:  # The next try rests on nothing that could have been the cause.
            self._holder, self._earlier = None, b""
            self._begin(Form.PLAIN)
            raise
        self.ask_at, self._unanswered = -math.inf, 0
        return None

    def _begin(self, form: Form, difference: ManifestPatch | None = None) -> None:
        self._form, self._difference = form, difference
        self._content.clear()

    def _text(self, content: bytes) -> bytes | None:
        """None if this was an index, and segments have yet to come."""
        if self._form is Form.PLAIN:
            return content
        if self._difference:
            return self._difference.completed(content)
        if self._form is Form.SEGMENTS:
            return decompress(content, MAX_MANIFEST_BYTES)
        if (difference := ManifestPatch(self._earlier, content)).is_whole:
            return difference.completed(b"")
        self._begin(Form.SEGMENTS, None if difference.saves_little else difference)
        return None

    def _parsed(self, text: bytes) -> Manifest:
        try:
            manifest = parse_revision(text, self._digest, self._known)
        except InputError as error:
            raise MessageError("malformed", str(error)) from None
        if manifest.digest != self._digest:
            raise MessageError("malformed", "not the manifest that was asked for")
        return manifest
