"""One replica of docker-compose.yml's `agent` service.

Replicas all start with the same settings. Each finds its own number, derives from it an id
and an incomplete copy of some made-up data, and becomes an ordinary `mergecast agent`.
"""

import os
import random
import re
import runpy
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path

from mergecast.agents import describe, samples
from mergecast.protocol.folders.layout import Layout

SERVICE = "agent"
FOLDER, MANIFEST, LOG = Path("data"), Path("manifest.json"), Path("agent.log")
FAILURES = (1, 2, 3)
SEED = 1
LOSS = 0.3
PATIENCE = 120.0


def surviving_pieces(pieces: int, number: int, agents: int) -> list[int]:
    """Random loss, except that each piece has one replica that never loses it."""
    rng = random.Random(number)
    return [p for p in range(pieces) if rng.random() >= LOSS or p % agents == number - 1]


def make_incomplete_copy(number: int, agents: int, size: int) -> None:
    """Every replica makes up the same data, and then keeps only its own part of it."""
    shutil.rmtree(FOLDER, ignore_errors=True)  # so that a second `up` has work to do
    with tempfile.TemporaryDirectory() as original:
        samples.make_up_folder(Path(original), size, SEED)
        layout = Layout(describe(original, version=2))
        pieces = surviving_pieces(layout.piece_count, number, agents)
        samples.copy_pieces(layout, Path(original), FOLDER, pieces)
    MANIFEST.write_bytes(layout.manifest.to_bytes())


def container_number(address: str) -> int:
    """Docker's DNS says `project-agent-3.network`, or `project_agent_3.network` with Compose 1."""
    name = socket.gethostbyaddr(address)[0]
    if not (match := re.search(rf"[-_]{SERVICE}[-_]([0-9]+)(\.|$)", name)):
        raise LookupError(f"{name} is not a replica of the service {SERVICE!r}")
    return int(match[1])


def replica_number(agents: int) -> int:
    """A number from 1 to `agents` that no other replica takes."""
    mine = container_number(socket.gethostbyname(socket.gethostname()))
    if mine <= agents:
        return mine
    # Removing containers can leave gaps in Compose's numbers. Those past the end fill them in turn.
    found = socket.getaddrinfo(SERVICE, None, socket.AF_INET)
    running = {container_number(str(address[0])) for *_, address in found}
    if len(running) != agents or mine not in running:
        raise LookupError(f"AGENTS is {agents}, but {len(running)} replicas are running")
    wanted = set(range(1, agents + 1))
    return sorted(wanted - running)[sorted(running - wanted).index(mine)]


def await_number(agents: int) -> int:
    """Containers start one by one, and DNS knows only those that have."""
    deadline = time.monotonic() + float(os.environ.get("MERGECAST_TIMEOUT") or PATIENCE)
    while True:
        try:
            return replica_number(agents)
        except (OSError, LookupError) as error:
            if time.monotonic() > deadline:
                sys.exit(f"error: cannot tell which replica this is: {error}")
        time.sleep(0.2)


@contextmanager
def quiet_unless_it_fails() -> Iterator[None]:
    """The service `watch` narrates for all. Errors are not held back, as they go to stderr."""
    try:
        with LOG.open("w", encoding="utf-8") as log, redirect_stdout(log):
            yield
    except SystemExit as ending:
        if ending.code in FAILURES:
            print(LOG.read_text(encoding="utf-8"), end="")
        raise


def main() -> None:
    agents = int(os.environ["AGENTS"])
    number = await_number(agents)
    make_incomplete_copy(number, agents, int(os.environ.get("MEBIBYTES") or 4) << 20)
    options = ["--id", str(number), "--expect", str(agents)]
    options += ["--manifest", str(MANIFEST), "--dir", str(FOLDER)]
    sys.argv[1:] = ["agent", *options]
    is_heard = os.environ.get("VERBOSE") or os.environ.get("MERGECAST_JSON")
    with nullcontext() if is_heard else quiet_unless_it_fails():
        runpy.run_module("mergecast.cli", run_name="__main__")  # A new process would load it again.


if __name__ == "__main__":
    main()
