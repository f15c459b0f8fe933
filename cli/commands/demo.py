"""`demo`."""

import random
from typing import Annotated

from mergecast.agents import negotiate_locally
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Json, option
from mergecast.cli.summary import show_agreement
from mergecast.cli.terminal import Terminal
from mergecast.protocol import InputError, Instance
from mergecast.protocol.limits import MAX_MEMBERS

_PACKETS = 128


def demo(
    agents: Annotated[int, option("--agents", "How many agents to run.", "N")] = 6,
    loss: Annotated[float, option("--loss", "The share that each one lacks.", "0..1")] = 0.2,
    seed: Annotated[int, option("--seed", "Picks the made-up data.", "S")] = 1,
    as_json: Json = False,
) -> None:
    """Run a real swarm on made-up has-sets, with an embedded broker."""
    terminal = Terminal(as_json)
    if not 1 <= agents <= MAX_MEMBERS or not 0 <= loss <= 1:
        raise InputError(f"--agents runs from 1 to {MAX_MEMBERS}, and --loss from 0 to 1")
    chance = random.Random(seed)
    instance = Instance.of(
        {n + 1: [p for p in range(_PACKETS) if chance.random() >= loss] for n in range(agents)}
    )
    negotiation = negotiate_locally(instance, on_event=Narrator(terminal, instance.clients))
    show_agreement(terminal, run_until_stopped(negotiation))
