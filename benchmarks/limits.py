"""The largest swarms: a negotiation between 512 agents, and a repair by 64 processes."""

import argparse
import asyncio
import resource
import time

from mergecast.agents import negotiate_locally
from mergecast.protocol import solve
from mergecast.protocol.limits import MAX_MEMBERS
from support import instances
from support.brokers import running_mosquitto
from support.programs import Program

PACKETS, PROCESSES = 50, 64


def negotiation(agents):
    holdings = instances.holdings(instances.uniform, 1, agents, PACKETS)
    with running_mosquitto() as broker:
        start, busy = time.monotonic(), time.process_time()
        agreement = asyncio.run(negotiate_locally(holdings, broker=broker))
        seconds, busy = time.monotonic() - start, time.process_time() - busy
    assert agreement.plan.rates == solve(holdings).rates
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{agents} agents in one process, on Mosquitto: {agreement.control_messages:,} publishes, "
        f"{seconds:.0f} s, {busy / agents:.2f} s of processor time each, {peak:,.0f} MiB in all"
    )


def repair(agents):
    with running_mosquitto() as broker:
        start = time.monotonic()
        demo = Program("demo", "--agents", agents, "--processes", "--broker", broker, "--json")
        result = demo.result(timeout=900)
        seconds = time.monotonic() - start
        demo.close()
    assert result["complete"]
    print(
        f"{agents} processes, 8 MiB, 20% loss, on Mosquitto: {result['pieces_sent']} pieces sent "
        f"(minimum {result['minimum']}), {result['control_messages']:,} publishes, {seconds:.0f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=MAX_MEMBERS, help="that negotiate; 0 skips")
    parser.add_argument("--processes", type=int, default=PROCESSES, help="that repair; 0 skips")
    options = parser.parse_args()
    if options.processes:
        repair(options.processes)
    if options.agents:
        negotiation(options.agents)


if __name__ == "__main__":
    main()
