"""Which world a seed stands for, and running it."""

from contextlib import contextmanager, nullcontext
from unittest.mock import patch

from mergecast.protocol.folders import layout
from mergecast.protocol.multicast import blocks
from mergecast.protocol.transfer import exchange
from simulator.slow_world import SlowWorld
from simulator.world import World

SLOW_SEEDS = range(9, 1 << 62, 10)


@contextmanager
def _in_miniature():
    """Tiny generations and windows, so that a few packets go through what gigabytes would."""
    with (
        patch.object(layout, "MAX_GENERATION_PACKETS", 4),
        patch.object(exchange, "MAX_WINDOW_GENERATIONS", 2),
        patch.object(blocks, "SYMBOL_BYTES", 16),
    ):
        yield


def simulate(seed, verbose=False):
    """Raise AssertionError if this seed shows a fault. Return the world as it ended."""
    kind, scale = (SlowWorld, nullcontext) if seed in SLOW_SEEDS else (World, _in_miniature)
    with scale():
        world = kind(seed, verbose)
        try:
            world.run()
        except Exception as error:
            replay = f"make simulate SEEDS={seed}"
            raise AssertionError(
                f"seed {seed} at {world.clock.now:.2f} s: {error!r}; {replay}"
            ) from error
        return world
