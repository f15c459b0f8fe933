"""Fetching the manifest from a peer, and serving it to others."""

import json
import re
import time
from pathlib import Path

from ..frames import MANIFEST_PART, Frame
from ..manifests import manifest_digest

PART_BYTES, MANIFEST_BYTES = 120 << 10, 64 << 20


class ManifestSource:
    """`manifest` is None until the JSON in `text` is whole and has the right digest."""

    def __init__(self, link, file_or_digest):
        self.link, self.holder, self.asked_at, self.attempts = link, None, 0, 0
        if re.fullmatch("[0-9a-f]{64}", file_or_digest):
            self.text, self.manifest, self.digest = b"", None, file_or_digest
        else:
            self.text = Path(file_or_digest).read_bytes()
            self.manifest = json.loads(self.text)
            self.digest = manifest_digest(self.manifest)

    def serve(self, peer, offset, length):  # [D11]
        part = self.text[offset : offset + min(length or PART_BYTES, PART_BYTES)]
        if self.manifest and part:
            frame = Frame(MANIFEST_PART, self.digest[:32], 0, len(self.text), offset, part)
            self.link.send_frame(frame, peer)

    def fetch(self, hellos, patience):  # [D12]
        """Holders may lay out the JSON differently, so each new one starts at offset 0."""
        holders = [peer for peer, hello in hellos.items() if hello["stage"] != "fetching"]
        if holders and (self.holder not in holders or time.monotonic() - self.asked_at > patience):
            self.holder, self.text = holders[self.attempts % len(holders)], b""
            self.attempts += 1
            self.ask()

    def ask(self):
        self.asked_at = time.monotonic()
        self.link.send("fetch", id=self.holder[0], offset=len(self.text))

    def take(self, frame):
        if self.manifest or not self.holder or frame.generation > MANIFEST_BYTES:
            return
        if (frame.digest, frame.position) != (self.digest[:32], len(self.text)):
            return
        self.text += frame.payload
        if len(self.text) < frame.generation:
            self.ask()
        elif self.is_right():
            self.manifest = json.loads(self.text)
        else:
            self.holder = None

    def is_right(self):
        try:
            return manifest_digest(json.loads(self.text)) == self.digest
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return False
