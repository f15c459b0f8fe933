"""The plain protocol's coding: a plan for each generation, and rows that mix all of it."""

from collections.abc import Iterator, Sequence

from mergecast.protocol.coding.generations import Code, deal
from mergecast.protocol.folders.layout import Layout


class Dense:
    def __init__(self, layout: Layout, has_sets: Sequence[int]) -> None:
        self._generations = deal(has_sets, layout.lacked(has_sets), layout.capacity)
        self.problems = [generation.has_sets for generation in self._generations]

    def codes(self, view: str, rates: Sequence[tuple[int, ...]]) -> Iterator[Code | None]:
        for number, generation in enumerate(self._generations):
            yield Code(view, number, generation, rates[number])
