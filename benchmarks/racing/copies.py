"""The data of a race: an original, and each host's copy of it."""

import os
import random
import shutil

from mergecast.agents import samples

BLOCK = 64 * 1024
"""Damage comes in aligned blocks of this size."""
DAMAGE = 0.2


def whole(original, folder):
    shutil.copytree(original, folder)


def damaged(original, folders, share=DAMAGE, block=BLOCK, seed=1):
    """Each has other bytes in a random share of its blocks. No block is lost to all."""
    blocks = [
        (file.name, offset, min(block, file.stat().st_size - offset))
        for file in sorted(original.iterdir())
        for offset in range(0, file.stat().st_size, block)
    ]
    chance = random.Random("damage")
    surviving = samples.surviving_pieces(len(blocks), len(folders), share, seed)
    for folder, kept in zip(folders, surviving, strict=True):
        whole(original, folder)
        for number in sorted(set(range(len(blocks))) - set(kept)):
            name, offset, length = blocks[number]
            with (folder / name).open("r+b") as file:
                os.pwrite(file.fileno(), chance.randbytes(length), offset)


def check(original, folder):
    for file in original.iterdir():
        with file.open("rb") as right, (folder / file.name).open("rb") as copy:
            while True:
                expected = right.read(16 * BLOCK)
                assert copy.read(16 * BLOCK) == expected, f"{copy.name} differs from the original"
                if not expected:
                    break
