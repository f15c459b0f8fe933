"""A program written against the release. It prints what it finds, as JSON.

It repairs COPY from ORIGINAL by multicast, so it must run in a network namespace.
"""

import asyncio
import json
import sys

from mergecast.agents import Agreed, Merged, describe, negotiate, negotiate_locally, repair
from mergecast.broker import BrokerAddress, BrokerError, embedded_broker
from mergecast.protocol import Instance, Manifest, MergecastError, Plan, solve, solve_by, verify

HOLDINGS = {"a": [1, 2], "b": [2, 3], "c": [1, 3]}


def refusal(function, *arguments):
    try:
        function(*arguments)
    except (MergecastError, BrokerError) as error:
        public = ("InputError", "PlanError", "SwarmError", "BrokerSettingError")
        return [kind.__name__ for kind in type(error).__mro__ if kind.__name__ in public]
    raise AssertionError(f"{function.__name__} accepted {arguments}")


def planning():
    instance = Instance.of(HOLDINGS)
    plan = solve(instance, costs={"a": 9}, fair=True)
    verify(HOLDINGS, Plan(plan.sum_rate, plan.rates, plan.certificate))
    return {
        "instance": [instance.clients, instance.has_sets, instance.packets, instance.unicast],
        "plan": Plan.from_json(plan.to_json()).to_json(),
        "from a matrix": solve([[True, False], [False, True]]).rates,
        "split": str(solve_by("dv", HOLDINGS).sum_rate),
        "refusals": [
            refusal(solve, {"a": 1}),
            refusal(verify, HOLDINGS, Plan(0, dict.fromkeys(HOLDINGS, 0), plan.certificate)),
            refusal(Manifest.from_bytes, b"{}"),
            refusal(BrokerAddress.parse, "nonsense"),
        ],
    }


def describing(manifest):
    parts = {name: getattr(manifest, name) for name in ("version", "piece_size", "folders")}
    return parts | {
        "files": [[file.path, file.size, file.executable, file.sha256] for file in manifest.files],
        "size": manifest.size,
        "bytes": manifest.to_bytes().decode(),
        "rebuilt": Manifest(**parts, files=manifest.files).digest,
    }


async def negotiating(address):
    events = []
    agreement, *_ = await asyncio.gather(
        negotiate(address, swarm="plan", id="a", has=[1, 2], expect=2, on_event=events.append),
        negotiate([str(address)], swarm="plan", id="b", has=range(2, 5), expect=2),
    )
    return {
        "plan": agreement.plan.to_json(),
        "clients": agreement.instance.clients,
        "merges": [event.merge.to_json() for event in events if isinstance(event, Merged)],
        "agreed": [event.sum_rate for event in events if isinstance(event, Agreed)],
        "local": (await negotiate_locally(HOLDINGS, broker=address)).plan.to_json(),
    }


async def repairing(address, manifest, original, copy):
    shared = {"swarm": "data", "expect": 2, "multicast": "239.255.77.1:7701", "key": b"k" * 32}
    sender, receiver = await asyncio.gather(
        repair(address, id="a", manifest=manifest, folder=original, **shared),
        repair(address, id="b", manifest=manifest.digest, folder=copy, rate=200e6, **shared),
    )
    steady = ("complete", "members", "incomplete_files", "backup", "pieces_recovered", "minimum")
    return {name: getattr(receiver, name) for name in steady} | {
        "by multicast": sender.datagrams_sent > 0 and not receiver.served_over_mqtt
    }


async def main(original, copy):
    manifest = describe(original)
    async with embedded_broker() as address:
        return {
            "planning": planning(),
            "describing": describing(manifest),
            "negotiating": await negotiating(address),
            "repairing": await repairing(address, manifest, original, copy),
        }


print(json.dumps(asyncio.run(main(*sys.argv[1:]))))
