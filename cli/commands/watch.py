"""`watch`."""

import math
import time
from typing import Annotated

from mergecast.agents.driver import Driver
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.keys import Encrypt, KeyFile, read_key
from mergecast.cli.login import Brokers, CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Json, SwarmName, option
from mergecast.cli.summary import show_plan
from mergecast.cli.terminal import Terminal
from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.session.observer import Observer


def watch(
    broker: Brokers,
    swarm: SwarmName,
    once: Annotated[
        bool, option("--once", "Stop when the swarm concludes, as --json does.")
    ] = False,
    timeout: Annotated[float | None, option("--timeout", "Give up after this long.", "S")] = None,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    key_file: KeyFile = None,
    encrypt: Encrypt = False,
    as_json: Json = False,
) -> None:
    """Show a live swarm from outside, without joining it, until Ctrl-C."""
    terminal = Terminal(as_json)
    endless = not (once or as_json)
    patience = math.inf if timeout is None else timeout
    brokers = Login(user, password, ca_file).find(broker, terminal, patience)

    def show(concluded: Concluded) -> bool:
        plan = concluded.plans[0] if concluded.plans else None  # none is seen of a repair
        if as_json:
            members = {"view": concluded.view, "members": list(concluded.instance.clients)}
            terminal.result({**(plan.to_json() if plan else {}), **members})
        elif plan:
            terminal.say()
            show_plan(terminal, concluded.instance, plan)
        else:
            terminal.say("every member has finished", "bold green")
        return endless

    observer = Observer(
        swarm, read_key(key_file, terminal), time.monotonic() + patience, encrypt=encrypt
    )
    driver = Driver(observer, brokers, Narrator(terminal))
    run_until_stopped(driver.run(show), stopping_is_success=endless)
