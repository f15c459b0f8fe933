"""A merge tree of any depth, drawn beside the clients' rows like a commit graph.

A coalition stands in the row of its first client. Its largest part comes last and stays in the
same lane, so a chain of merges is one straight line, and K clients need at most log₂ K lanes.
"""

from dataclasses import dataclass, field

from mergecast.html_report.forest import Forest
from mergecast.html_report.labels import local_sum, merge_tooltip, text_width
from mergecast.html_report.markup import Markup, joined, px, tag
from mergecast.protocol import Merge
from mergecast.protocol.planning.merge_tree import Node


@dataclass
class _Row:
    """Each is by lane. A line belongs to the merge whose parts it leads to."""

    coalitions: dict[int, Merge] = field(default_factory=dict)
    going_down: dict[int, Merge] = field(default_factory=dict)
    going_across: dict[int, Merge] = field(default_factory=dict)


class SideTree:
    def __init__(self, forest: Forest) -> None:
        self.clients: list[str] = []
        self._forest = forest
        self._rows = [_Row() for _ in range(forest.size)]
        for root in forest.roots:
            self._lay_out(root)
        merges = [merge for row in self._rows for merge in row.coalitions.values()]
        self._reach = max((text_width(local_sum(merge)) for merge in merges), default=0) / 2 + 10
        self._lane_width = 2 * self._reach + 8
        lanes = 1 + max((lane for row in self._rows for lane in row.coalitions), default=0)
        self.width = max(lanes * self._lane_width + 16, 76)

    def _lay_out(self, root: Node) -> None:
        pending: list[tuple[Node, int, Merge | None, int, int]] = [(root, 0, None, 0, 0)]
        while pending:
            node, lane, parent, parent_lane, parent_row = pending.pop()
            here = len(self.clients)
            if parent and lane == parent_lane:
                for row in self._rows[parent_row:here]:
                    row.going_down[lane] = parent
            if parent and (lane != parent_lane or node.merge is None):
                self._rows[here].going_across[parent_lane] = parent
            if node.merge is None:
                self.clients.append(node.members[0])
                continue
            self._rows[here].coalitions[lane] = node.merge
            *smaller, largest = sorted(node.children, key=lambda part: len(part.members))
            pending.append((largest, lane, node.merge, lane, here))
            pending.extend((part, lane + 1, node.merge, lane, here) for part in reversed(smaller))

    def row(self, index: int, height: float) -> Markup:
        """One row's slice of the tree, centred on y = 0, so that a page can break anywhere."""
        row, half = self._rows[index], height / 2 + 0.5
        from_above = self._rows[index - 1].going_down if index else {}
        strokes = [
            *((lane, merge, f"v{px(-half)}") for lane, merge in from_above.items()),
            *((lane, merge, f"v{px(half)}") for lane, merge in row.going_down.items()),
        ]
        for lane, merge in row.going_across.items():
            end = self._x(lane + 1) if lane + 1 in row.coalitions else self.width - 4
            strokes.append((lane, merge, f"H{px(end)}"))
        paths: dict[str, str] = {}
        for lane, merge, stroke in strokes:
            look = self._forest.look(merge)
            paths[look] = f"{paths.get(look, '')}M{px(self._x(lane))} 0{stroke}"
        coalitions = (
            tag(
                self._forest.kind(merge),
                tag("title", merge_tooltip(merge)),
                tag("ellipse", cx=self._x(lane), rx=self._reach, ry=min(height / 2 - 1.5, 11)),
                tag("text.sum", local_sum(merge), x=self._x(lane)),
            )
            for lane, merge in row.coalitions.items()
        )
        return joined([*(tag(f"path.edge{look}", d=d) for look, d in paths.items()), *coalitions])

    def _x(self, lane: int) -> float:
        return 1 + self._reach + lane * self._lane_width
