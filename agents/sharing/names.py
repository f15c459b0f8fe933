"""Members' ids, such as `laptop-3f2a~9c01`.

The name before the tilde stands for one folder on one machine. The rest is new in each run, so
a member that is restarted does not find its id taken by its former self.
"""

import os
import re
import secrets
import socket
from pathlib import Path

from mergecast.agents.sharing.ticket import Secret

_RUN = re.compile(r"(?<=-[0-9a-f]{4})~[0-9a-f]{4}")
_LONGEST_HOST_NAME = 32


def new_id(secret: Secret, address: str, folder: Path) -> str:
    """Ids show in topics, so the address and the path go in only under the secret."""
    host = re.sub(r"[^\w-]", "", socket.gethostname().partition(".")[0], flags=re.ASCII)
    tag = secret.derive(f"member {address} {os.fsencode(folder.resolve()).hex()}", 2).hex()
    return f"{host[:_LONGEST_HOST_NAME] or 'host'}-{tag}~{secrets.token_hex(2)}"


def by_name(text: str) -> str:
    """An id, or a sentence with ids in it, without the runs."""
    return _RUN.sub("", text)
