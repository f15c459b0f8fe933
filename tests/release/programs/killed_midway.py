"""Repairs COPY from ORIGINAL, and dies by SIGKILL once it has replaced some data but not all."""

import asyncio
import os
import signal
import sys
from pathlib import Path

from mergecast.agents import Recovered, describe, repair


async def main(broker, original, copy):
    def die_midway(event):
        is_midway = isinstance(event, Recovered) and 0 < event.done < event.total
        if is_midway and any(Path(copy).glob(".mergecast/backup-v1/*/big.bin")):
            os.kill(os.getpid(), signal.SIGKILL)

    shared = {"swarm": "stored", "expect": 2, "manifest": describe(original)}
    await asyncio.gather(
        repair(broker, id="whole", folder=original, **shared),
        repair(broker, id="copy", folder=copy, on_event=die_midway, **shared),
    )


asyncio.run(main(*sys.argv[1:]))
