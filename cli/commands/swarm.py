"""`swarm`."""

from mergecast.agents import negotiate_locally
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import InstanceFile, Json, OwnBroker, OwnSwarmName, Processes, Timeout
from mergecast.cli.readers.documents import read_instance
from mergecast.cli.summary import show_agreement
from mergecast.cli.terminal import Terminal
from mergecast.protocol.session.settings import DEFAULT_TIMEOUT


def swarm(
    file: InstanceFile,
    broker: OwnBroker = None,
    name: OwnSwarmName = None,
    processes: Processes = False,
    timeout: Timeout = DEFAULT_TIMEOUT,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Run one agent for each client of an instance, and let them negotiate the plan."""
    terminal = Terminal(as_json)
    instance = read_instance(file)
    negotiation = negotiate_locally(
        instance,
        broker=Login(user, password, ca_file).find([broker], terminal, timeout) if broker else None,
        swarm=name,
        processes=processes,
        timeout=timeout,
        on_event=Narrator(terminal, instance.clients),
    )
    show_agreement(terminal, run_until_stopped(negotiation))
