"""One replica of docker-compose.yml's `agent` service.

Replicas all start with the same settings. Each finds its own number, derives an id and a has-set
from it, and becomes an ordinary `mergecast agent`.
"""

import os
import random
import re
import socket
import sys
import time

SERVICE = "agent"
PACKETS = 60
LOSS = 0.4
PATIENCE = 120.0


def has_set(number: int, agents: int) -> list[int]:
    """Random loss, except that each packet has one replica that never loses it."""
    rng = random.Random(number)
    return [p for p in range(PACKETS) if rng.random() >= LOSS or p % agents == number - 1]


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


def main() -> None:
    agents = int(os.environ["AGENTS"])
    number = await_number(agents)
    has = ",".join(map(str, has_set(number, agents)))
    options = ["--id", str(number), "--has", has, "--expect", str(agents)]
    os.execvp("mergecast", ["mergecast", "agent", *options])


if __name__ == "__main__":
    main()
