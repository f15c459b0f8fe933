"""Which world a seed stands for, and running it."""

import hashlib
from contextlib import ExitStack, contextmanager, nullcontext
from functools import lru_cache
from unittest.mock import patch

from mergecast.protocol.coding import generations
from mergecast.protocol.folders import layout
from mergecast.protocol.messages import codec
from mergecast.protocol.multicast import blocks
from mergecast.protocol.pulling import dialer, mesh, puller, server
from mergecast.protocol.transfer import exchange
from simulator import cast, watching
from simulator.bulletin_world import BulletinWorld
from simulator.pulling_world import PullingWorld
from simulator.share_world import ShareWorld
from simulator.slow_world import SlowPullingWorld, SlowWorld
from simulator.world import World

# Slow and large worlds cost up to thirty times what small ones do, so they are rare.
SLOW_SEEDS, SLOW_PULLING_SEEDS = range(9, 1 << 62, 50), range(19, 1 << 62, 150)
_SCALES = {
    range(25, 1 << 62, 100): cast.MANY_AGENTS,
    range(40, 1 << 62, 50): cast.MANY_PIECES,
    range(150, 1 << 62, 400): cast.LARGE,
}
UNLUCKY_SEEDS = range(3, 1 << 62, 5)
ENCRYPTING_SEEDS = range(1, 1 << 62, 3)
"""Those of them whose worlds have a key."""
PULLING_SEEDS = range(2, 1 << 62, 7), range(5, 1 << 62, 7)
SHARE_SEEDS, CROWDED_SEEDS = range(6, 1 << 62, 7), range(6, 1 << 62, 35)
BULLETIN_SEEDS = range(4, 1 << 62, 10)
"""They stand for a bulletin too."""


def scale_of(seed):
    """None for a slow world, which has the real sizes."""
    if is_share(seed):
        return cast.CROWDED_SHARE if seed in CROWDED_SEEDS else cast.SMALL_SHARE
    usual = None if seed in SLOW_SEEDS or seed in SLOW_PULLING_SEEDS else cast.SMALL
    return next((scale for seeds, scale in _SCALES.items() if seed in seeds), usual)


def is_share(seed):
    """The rare kinds of world keep their seeds."""
    rare = SLOW_SEEDS, SLOW_PULLING_SEEDS, *_SCALES
    return seed in SHARE_SEEDS and not any(seed in seeds for seeds in rare)


def has_pulls(seed):
    if seed in SLOW_SEEDS:
        return False
    return any(seed in seeds for seeds in (*PULLING_SEEDS, SLOW_PULLING_SEEDS))


class _FewCoefficients:
    """Stands in for `hashlib`. With all 255 values, a later seed is hardly ever needed."""

    def __init__(self, text):
        self.digest = lambda size: bytes(
            1 + byte % 2 for byte in hashlib.shake_128(text).digest(size)
        )

    @classmethod
    def shake_128(cls, text):
        return cls(text)


@contextmanager
def _in_miniature(scale, is_unlucky):
    with (
        patch.object(layout, "MAX_GENERATION_PACKETS", scale.generation),
        patch.object(exchange, "MAX_WINDOW_GENERATIONS", 2),
        patch.object(blocks, "SYMBOL_BYTES", 4 * scale.generation),
        patch.object(generations, "hashlib", _FewCoefficients if is_unlucky else hashlib),
    ):
        yield


@contextmanager
def _with_few_links(scale):
    """So few that a small swarm comes up against each limit."""
    limits = {
        "MAX_SOURCES": ((dialer, mesh), scale.agents.start),
        "MAX_ASKERS": ((dialer, mesh), scale.agents.start + 1),
        "MAX_REQUESTED": ((puller, server), scale.generation),
        "MAX_PULL_BYTES": ((puller,), 3 * scale.generation // 2 * cast.PIECE),
    }
    with ExitStack() as stack:
        for name, (modules, value) in limits.items():
            for module in modules:
                stack.enter_context(patch.object(module, name, min(value, getattr(module, name))))
        yield


def simulate_bulletin(seed):
    try:
        BulletinWorld(seed).run()
    except Exception as error:
        raise AssertionError(f"the bulletin of seed {seed}: {error!r}") from error


def simulate(seed, verbose=False):
    """Raise AssertionError if this seed shows a fault. Return the world as it ended."""
    scale = scale_of(seed)
    # Messages are immutable, so all who get one can share the work of parsing it.
    parse_once = patch.object(codec, "decode", lru_cache(256)(codec.decode))
    with parse_once, _in_miniature(scale, seed in UNLUCKY_SEEDS) if scale else nullcontext():
        kinds = (PullingWorld, SlowPullingWorld) if has_pulls(seed) else (World, SlowWorld)
        kind = ShareWorld if is_share(seed) else kinds[not scale]
        world = kind(seed, verbose, scale, seed in ENCRYPTING_SEEDS)
        try:
            few_links = _with_few_links(scale) if scale and seed % 2 else nullcontext()
            with watching.calls(world.note), few_links:
                world.run()
        except Exception as error:
            replay = f"make simulate SEEDS={seed}"
            raise AssertionError(
                f"seed {seed} at {world.clock.now:.2f} s: {error!r}; {replay}"
            ) from error
        for counters in world.counters:
            world.note(watching.of_counters(counters))
        return world
