"""`agent`."""

from typing import Annotated

from mergecast.agents import negotiate
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.login import Brokers, CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Json, SwarmName, Timeout, option, packet_numbers
from mergecast.cli.summary import show_agreement
from mergecast.cli.terminal import Terminal
from mergecast.protocol.session.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT


def agent(
    broker: Brokers,
    swarm: SwarmName,
    id_: Annotated[str, option("--id", "This agent's name, unique in the swarm.", "ID")],
    has: Annotated[str, option("--has", "The packets that it holds, such as 1,3-7.", "LIST")],
    expect: Annotated[
        int | None, option("--expect", "Start when N agents are there, not after a lull.", "N")
    ] = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
    peer_timeout: Annotated[
        float, option("--peer-timeout", "Go on without a peer that is silent for this long.", "S")
    ] = DEFAULT_PEER_TIMEOUT,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Run one agent."""
    terminal = Terminal(as_json)
    negotiation = negotiate(
        Login(user, password, ca_file).find(broker, terminal, timeout),
        swarm=swarm,
        id=id_,
        has=packet_numbers(has),
        expect=expect,
        timeout=timeout,
        peer_timeout=peer_timeout,
        on_event=Narrator(terminal),
    )
    show_agreement(terminal, run_until_stopped(negotiation))
