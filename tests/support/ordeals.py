"""A repair in which something can be made to go wrong at an exact moment.

`a` and `b` run in this process, and `b` starts empty. `victim` is a process of its own. There are
more frames than the window holds, so the transfer cannot end before `b` lets it.
"""

import asyncio
import time

from mergecast.agents import Joined, describe, repair, samples
from mergecast.protocol.folders.layout import Layout

PIECE, PIECES = 256, 700


class Ordeal:
    def __init__(self, scratch, brokers, peer_timeout=2.0, **options):
        self.scratch, self.brokers = scratch, brokers
        self.options = {"swarm": "s", "expect": 3, "peer_timeout": peer_timeout, **options}
        self.events = {}
        self._changed = asyncio.Event()
        samples.make_up_folder(scratch / "original", PIECE * PIECES, seed=1)
        self.manifest = describe(scratch / "original", piece_size=PIECE)
        (scratch / "manifest.json").write_bytes(self.manifest.to_bytes())
        for id_, pieces in (("a", range(PIECES)), ("victim", range(0, PIECES, 2)), ("b", [])):
            samples.copy_pieces(Layout(self.manifest), scratch / "original", scratch / id_, pieces)

    def start(self, id_, when=None, do=None, **options):
        """Call `do` at the first event of the type `when`, before the agent goes any further."""
        events = self.events[id_] = []

        def on_event(event):
            if when and isinstance(event, when) and not any(isinstance(e, when) for _, e in events):
                do()
            events.append((time.monotonic(), event))
            self._changed.set()

        shared = {"manifest": self.manifest, "folder": self.scratch / id_, "on_event": on_event}
        return asyncio.create_task(repair(self.brokers, id=id_, **shared, **self.options | options))

    def victim_arguments(self):
        brokers = [word for broker in self.brokers for word in ("--broker", broker)]
        return [
            *("agent", *brokers, "--swarm", "s", "--id", "victim", "--expect", 3, "--json"),
            *("--manifest", self.scratch / "manifest.json", "--dir", self.scratch / "victim"),
            *("--peer-timeout", self.options["peer_timeout"]),
        ]

    async def until(self, id_, fits):
        """The time of the agent's first event that fits."""
        while not (times := [at for at, event in self.events[id_] if fits(event)]):
            self._changed.clear()
            await self._changed.wait()
        return times[0]

    async def until_joined(self, id_, other):
        await self.until(id_, lambda event: isinstance(event, Joined) and event.id == other)

    def is_whole(self, id_):
        return not samples.differing_files(
            self.manifest, self.scratch / "original", self.scratch / id_
        )
