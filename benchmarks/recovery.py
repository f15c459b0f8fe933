"""What a fault in mid-transfer costs in time, at the default timers."""

import asyncio
import signal
import statistics
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from mergecast.agents import Recovered
from support.brokers import free_port, running_mosquitto
from support.ordeals import Ordeal
from support.programs import Program

RUNS = 3
PEER_TIMEOUT = 10


async def extra_time(fault):
    """Seconds from `b`'s first recovered piece, when the fault strikes, to the end."""
    port = free_port()
    with TemporaryDirectory() as scratch, running_mosquitto() as fallback, ExitStack() as first:
        brokers = [first.enter_context(running_mosquitto(port=port))]
        ordeal = Ordeal(Path(scratch), brokers + [fallback] * (fault is broker_lost), PEER_TIMEOUT)
        victim = Program(*ordeal.victim_arguments())
        try:
            agents = [
                ordeal.start("a"),
                ordeal.start("b", Recovered, lambda: fault(victim, first, port)),
            ]
            await asyncio.gather(*agents)
            ended = time.monotonic()
        finally:
            victim.close()
        assert ordeal.is_whole("b")
        return ended - await ordeal.until("b", lambda event: isinstance(event, Recovered))


def nothing(victim, broker, port):
    pass


def agent_killed(victim, broker, port):
    victim.process.kill()


def agent_frozen(victim, broker, port):
    victim.process.send_signal(signal.SIGSTOP)


def broker_restarted(victim, broker, port):
    broker.close()
    broker.enter_context(running_mosquitto(port=port))


def broker_lost(victim, broker, port):
    broker.close()


def main():
    print("| Fault | Time to the end | More than with no fault |\n| --- | --- | --- |")
    baseline = None
    for fault in (nothing, agent_killed, agent_frozen, broker_restarted, broker_lost):
        seconds = statistics.median(asyncio.run(extra_time(fault)) for _ in range(RUNS))
        baseline = baseline or seconds
        name = fault.__name__.replace("_", " ")
        print(f"| {name} | {seconds:.1f} s | {seconds - baseline:.1f} s |", flush=True)


if __name__ == "__main__":
    main()
