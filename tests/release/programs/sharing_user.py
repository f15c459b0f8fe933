"""A program written against bea7738. It joins COPY to a share of ORIGINAL, and takes that back.

It stays on loopback, and prints what it finds as JSON.
"""

import asyncio
import json
import sys

from mergecast.agents import Recovered, join, share, undo
from mergecast.protocol import InputError

HERE = "127.0.0.1"


def fields(result, *names):
    return {name: getattr(result, name) for name in names}


async def sharing(original, copy):
    ready, events = asyncio.get_running_loop().create_future(), []
    sharer = asyncio.create_task(
        share(original, on_ready=ready.set_result, expect=2, id="giver", interface=HERE)
    )
    await asyncio.wait([ready, sharer], return_when=asyncio.FIRST_COMPLETED)
    offer = (ready if ready.done() else sharer).result()
    repair = await join(offer.ticket, copy, id="taker", interface=HERE, on_event=events.append)
    last = [event for event in events if isinstance(event, Recovered)][-1]
    return {
        "manifest": fields(offer.manifest, "version", "digest", "size"),
        "joined": fields(repair, "complete", "members", "manifest", "pieces_recovered", "problems"),
        "backup": repair.backup.is_dir(),
        "progress": fields(last, "done", "total"),
        "whole": sorted(await sharer),
    }


def undoing(copy):
    steady = ("complete", "restored", "removed", "skipped", "unchecked", "earlier", "dry_run")
    found = {"foreseen": fields(undo(copy, dry_run=True), *steady)}
    found["undone"] = fields(undo(copy), *steady)
    try:
        undo(copy)
    except InputError:
        return found
    raise AssertionError("one join was undone twice")


original, copy = sys.argv[1:]
print(json.dumps(asyncio.run(sharing(original, copy)) | undoing(copy)))
