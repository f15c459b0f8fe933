"""A merge tree of any depth, drawn beside the clients' rows like a commit graph.

A coalition stands in the row of its first client. Its largest part comes last and stays in the
same lane, so a chain of merges is one straight line, and K clients need at most log₂ K lanes.
"""

from dataclasses import dataclass, field

from mergecast.html_report.labels import local_sum, merge_tooltip, text_width
from mergecast.html_report.markup import Markup, joined, px, tag
from mergecast.protocol import Merge
from mergecast.protocol.planning.merge_tree import Node


@dataclass
class _Row:
    branch_lane: int
    """The lane from which a line runs across to the client."""
    coalitions: dict[int, Merge] = field(default_factory=dict)
    lanes_going_down: list[int] = field(default_factory=list)


class SideTree:
    def __init__(self, root: Node) -> None:
        self.clients: list[str] = []
        self._rows: list[_Row] = []
        self._lay_out(root)
        merges = [merge for row in self._rows for merge in row.coalitions.values()]
        self._reach = max(text_width(local_sum(merge)) for merge in merges) / 2 + 10
        self._lane_width = 2 * self._reach + 8
        lanes = 1 + max(lane for row in self._rows for lane in row.coalitions)
        self.width = max(lanes * self._lane_width + 16, 76)

    def _lay_out(self, root: Node) -> None:
        pending = [(root, 0, 0, 0)]
        while pending:
            node, lane, parent_lane, parent_row = pending.pop()
            here = len(self.clients)
            if here == len(self._rows):
                self._rows.append(_Row(parent_lane))
            if lane == parent_lane:
                for row in self._rows[parent_row:here]:
                    row.lanes_going_down.append(lane)
            if node.merge is None:
                self.clients.append(node.members[0])
                continue
            self._rows[here].coalitions[lane] = node.merge
            *smaller, largest = sorted(node.children, key=lambda part: len(part.members))
            pending.append((largest, lane, lane, here))
            pending.extend((part, lane + 1, lane, here) for part in reversed(smaller))

    def row(self, index: int, height: float) -> Markup:
        """One row's slice of the tree, centred on y = 0, so that a page can break anywhere."""
        row, half = self._rows[index], height / 2 + 0.5
        from_above = self._rows[index - 1].lanes_going_down if index else []
        lines = [
            f"M{px(self._x(row.branch_lane))} 0H{px(self.width - 4)}",
            *(f"M{px(self._x(lane))} 0v{px(-half)}" for lane in from_above),
            *(f"M{px(self._x(lane))} 0v{px(half)}" for lane in row.lanes_going_down),
        ]
        coalitions = (
            tag(
                "g.root" if index == lane == 0 else "g.coalition",
                tag("title", merge_tooltip(merge)),
                tag("ellipse", cx=self._x(lane), rx=self._reach, ry=height / 2 - 1.5),
                tag("text.sum", local_sum(merge), x=self._x(lane)),
            )
            for lane, merge in row.coalitions.items()
        )
        return joined([tag("path.edge", d="".join(lines)), *coalitions])

    def _x(self, lane: int) -> float:
        return 1 + self._reach + lane * self._lane_width
