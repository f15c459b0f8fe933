"""The swarm's key, from a file or the environment. No option takes it, so `ps` cannot show it."""

import os
from pathlib import Path
from typing import Annotated

from mergecast.cli.options import option
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.text import blaming
from mergecast.protocol import InputError

KeyFile = Annotated[
    Path | None,
    option("--key-file", "Authenticate every message with this key, or MERGECAST_KEY.", "FILE"),
]

Encrypt = Annotated[bool, option("--encrypt", "Also encrypt with the key. All agents have to.")]

_SHORTEST_SAFE_KEY, _LONGEST_KEY = 16, 4096


def read_key(path: Path | None, terminal: Terminal) -> bytes | None:
    if path:
        with blaming(str(path)), path.open("rb") as file:
            key = file.read(_LONGEST_KEY + 1)
    elif (text := os.environ.get("MERGECAST_KEY")) is not None:
        key = os.fsencode(text)
    else:
        return None
    # An empty key is most likely an unset variable, and going on without one would be unsafe.
    if len(key) > _LONGEST_KEY or not (key := key.strip()):
        raise InputError(f"{path or 'MERGECAST_KEY'}: a key has 1 to {_LONGEST_KEY:,} bytes")
    if len(key) < _SHORTEST_SAFE_KEY:
        terminal.note("the key is short enough to guess; try openssl rand -hex 32")
    return key
