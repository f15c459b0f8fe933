"""Members' ids, such as `laptop-3f2a7b~9c01`.

The name before the tilde stands for one folder on one machine. The rest is new in each run, so
a member that is restarted does not find its id taken by its former self.
"""

import os
import re
import secrets
import socket
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from mergecast.agents.sharing.ticket import Secret
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address

_RUN = re.compile(r"(?<=-[0-9a-f]{6})~[0-9a-f]{4}")
_LONGEST_HOST_NAME = 32


def host_name() -> str:
    name = re.sub(r"[^\w-]", "", socket.gethostname().partition(".")[0], flags=re.ASCII)
    return name[:_LONGEST_HOST_NAME] or "host"


def new_id(secret: Secret, address: str, folder: Path) -> str:
    """Ids show in topics, so the address and the path go in only under the secret."""
    tag = secret.derive(f"member {address} {os.fsencode(folder.resolve()).hex()}", 3).hex()
    return f"{host_name()}-{tag}~{secrets.token_hex(2)}"


@lru_cache(maxsize=2 * MAX_MEMBERS)
def by_name(text: str) -> str:
    """An id, or a sentence with ids in it, without the runs."""
    return _RUN.sub("", text)


def former_runs(announcements: Mapping[Address, Hello]) -> list[Address]:
    """Those whose folder a later run has locked, so that they must have ended."""
    runs = [
        (address, (by_name(address.id), frozenset(hello.hosts)))
        for address, hello in sorted(announcements.items(), key=lambda item: item[0].incarnation)
        if hello.stage != "fetching" and _RUN.search(address.id)
    ]
    latest = {member: address for address, member in runs}
    return [address for address, member in runs if address != latest[member]]
