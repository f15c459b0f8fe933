"""The has-set matrix, with packets binned when there are too many to draw."""

import math
import re
from itertools import groupby

import numpy as np

from mergecast.html_report.labels import shortened, text_width
from mergecast.html_report.markup import Markup, joined, px, tag
from mergecast.protocol import Instance, bitmaps

_MOST_CELLS = 80_000  # bounds the size of the file
_NARROWEST_CELL = 2
_WIDEST_CELL = 36
_SHADES = ("none", "few", "some", "most", "all")
_SHADE_MEANINGS = ("none", "up to a third", "up to two thirds", "more", "all")


class Matrix:
    def __init__(self, instance: Instance, space: float) -> None:
        everything = bitmaps.union(instance.has_sets)
        self._bit_length = everything.bit_length()
        bits = bitmaps.to_numbers(everything)
        names = instance.packets
        if len(names) >= self._bit_length:
            bits.sort(key=lambda bit: _natural_order(names[bit]))
            self._names = [names[bit] for bit in bits]
        else:
            self._names = []
        self._bits = np.array(bits, np.intp)
        most_columns = min(int(space / _NARROWEST_CELL), _MOST_CELLS // len(instance.clients))
        self._bin = max(math.ceil(len(bits) / most_columns), 1)
        self._starts = np.arange(0, len(bits), self._bin)
        self._sizes = np.diff(self._starts, append=len(bits))
        self._cell = min(space / max(len(self._starts), 1), _WIDEST_CELL)
        self.width = self._cell * len(self._starts)

    def row(self, has_set: int, left: float, height: float) -> Markup:
        """One path for each shade, in units of a cell, centred on y = 0."""
        if not self.width:
            return Markup()
        strokes: dict[int, list[str]] = {0: [f"h{len(self._starts)}"]}
        ends: dict[int, int] = {}
        column = 0
        for shade, stretch in groupby(self._shades(has_set)):
            length = len(list(stretch))
            if shade:
                strokes.setdefault(shade, []).append(f"m{column - ends.get(shade, 0)} 0h{length}")
                ends[shade] = column + length
            column += length
        gap = 2 if self._cell >= 16 else 1
        dashes = f"{px(1 - gap / self._cell)} {px(gap / self._cell)}"
        return tag(
            "g.cells",
            *(tag(f"path.{_SHADES[s]}", d="M0 0" + "".join(d)) for s, d in strokes.items()),
            transform=f"translate({px(left)})scale({px(self._cell)} 1)",
            stroke_width=height - 2,
            stroke_dasharray=dashes if self._cell >= 6 else "none",
        )

    def column_names(self, left: float, y: float) -> Markup:
        """As many names as fit side by side, each over the column in which its packet lies."""
        names = self._names[:: self._bin]
        if not names:
            return Markup()
        width = min(max(text_width(name[:24]) for name in names), 88, max(self.width, 24))
        step = math.ceil((width + 4) / self._cell)
        if step == 1:
            positions, selector = range(len(names)), "text.packet.centred"
            left += self._cell / 2 - 1
        else:
            step = max(step, math.ceil(len(names) / 12))
            step = step if step < 4 else 5 * math.ceil(step / 5)
            last = max(len(names) - math.ceil(width / self._cell), 0)
            positions, selector = range(0, last + 1, step), "text.packet"
        return joined(
            tag(
                selector,
                tag("title", names[column]),
                shortened(names[column], width),
                x=left + column * self._cell,
                y=y,
            )
            for column in positions
        )

    def legend(self, holder: str = "client") -> Markup:
        if not self.width:
            return joined(["There are no packets."])
        if self._bin == 1:
            return joined([_key("all", "holds the packet"), _key("none", "lacks it")])
        lead = f"Packets are binned, up to {self._bin:,} to a column. Of these, the {holder} holds "
        return joined([lead, *map(_key, _SHADES, _SHADE_MEANINGS)])

    def _shades(self, has_set: int) -> list[int]:
        mask = bitmaps.to_mask(has_set, self._bit_length)[self._bits]
        held = np.add.reduceat(mask, self._starts, dtype=np.intp)
        # Rounded up, so that one packet in a bin shows; and only a full bin looks full.
        thirds = -(-3 * held // self._sizes)
        shades: list[int] = (thirds + (held == self._sizes)).tolist()
        return shades


def _key(shade: str, meaning: str) -> Markup:
    swatch = tag(f"path.{shade}", d="M0 6h12", stroke_width=12)
    return tag("span.key", tag("svg", swatch, width=12, height=12), f" {meaning} ")


def _natural_order(name: str) -> list[tuple[int, str]]:
    """Puts "p2" before "p10". Splitting leaves the stretches of digits at the odd positions."""
    stretches = re.split(r"([0-9]+)", name)
    return [
        (len(stretch) if position % 2 else 0, stretch) for position, stretch in enumerate(stretches)
    ]
