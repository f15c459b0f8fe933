"""A small merge tree as in the paper's Figure 2: clients below, coalitions above."""

from collections.abc import Mapping

from mergecast.html_report.forest import Forest
from mergecast.html_report.labels import local_sum, merge_tooltip, number, shortened, text_width
from mergecast.html_report.markup import Markup, drawing, px, tag
from mergecast.protocol.planning.merge_tree import Node

MOST_UPRIGHT_CLIENTS = 8
_CAPTION = (
    "Beside a client is its rate. Beside a coalition are the broadcasts with which "
    "its members recover what they hold between them."
)
_RADIUS = 17
_MARGIN = 24
_WIDEST_NAME = 72
_SPACE_FOR_NAMES = 440


class UprightTree:
    """A coalition is the apex of a triangle over its members, so no two edges cross."""

    def __init__(
        self,
        forest: Forest,
        rates: Mapping[str, int],
        highest_rate: int,
        noun: str = "client",
        space: int = 420,
    ) -> None:
        """Space is kept for the `highest_rate`, so that nothing moves from one step to the next."""
        self._forest, self._rates, self._noun = forest, rates, noun
        count = forest.size
        names = (client for root in forest.roots for client in root.members)
        self._widest_name = max(_WIDEST_NAME, _SPACE_FOR_NAMES / max(count, 3))
        name_width = min(max(map(text_width, names)), self._widest_name)
        rate_width = text_width(number(highest_rate))
        self._client_width = max(2 * _RADIUS, name_width + 16)
        self._slot = max(self._client_width + rate_width + 22, min(100, space / count))
        self._rise = max(46, 174 / max(count - 1, 2))
        self._floor = _MARGIN + self._rise * (count - 1)
        self.width = self._slot * count + 12
        self._edges: dict[str, str] = {}
        self._shapes: list[Markup] = []
        first_slot = 0
        for root in forest.roots:
            self._lay_out(root, first_slot)
            first_slot += len(root.members)

    def drawing(self) -> Markup:
        edges = (tag(f"path.edge{look}", d=d) for look, d in self._edges.items())
        return drawing("svg.upright", self.width, self._floor + _MARGIN + 4, *edges, *self._shapes)

    def section(self) -> Markup:
        heading, caption = tag("h2", "Merge tree"), tag("p.caption", _CAPTION)
        return tag("section.tree", heading, self.drawing(), caption)

    def _lay_out(self, node: Node, first_slot: int) -> tuple[float, float]:
        size = len(node.members)
        x, y = self._slot * (first_slot + size / 2), self._floor - self._rise * (size - 1)
        look = self._forest.look(node.merge) if node.merge else ""
        for child in node.children:
            child_x, child_y = self._lay_out(child, first_slot)
            edge = f"M{px(x)} {px(y)}L{px(child_x)} {px(child_y)}"
            self._edges[look] = self._edges.get(look, "") + edge
            first_slot += len(child.members)
        self._shapes.append(self._shape(node, x, y))
        return x, y

    def _shape(self, node: Node, x: float, y: float) -> Markup:
        if node.merge:
            name = self._coalition_name(node.members)
            reach = max(28, text_width(name) / 2 + 13)
            return tag(
                self._forest.kind(node.merge),
                tag("title", merge_tooltip(node.merge)),
                tag("ellipse", cx=x, cy=y, rx=reach, ry=_RADIUS),
                tag("text.name", name, x=x, y=y),
                tag("text.rate", local_sum(node.merge), x=x + reach + 6, y=y - 3),
            )
        client, width, latest = node.members[0], self._client_width, self._forest.latest
        rate = number(self._rates[client]) if client in self._rates else ""
        return tag(
            "g.client.proposer" if latest and latest.proposer == client else "g.client",
            tag("title", f"{client} sends {rate}" if rate else client),
            tag(
                "rect", x=x - width / 2, y=y - _RADIUS, width=width, height=2 * _RADIUS, rx=_RADIUS
            ),
            tag("text.name", shortened(client, self._widest_name), x=x, y=y),
            tag("text.rate", rate, x=x + width / 2 + 3, y=y + 12),
        )

    def _coalition_name(self, members: tuple[str, ...]) -> str:
        name = " ".join(members)
        return name if text_width(name) <= 0.8 * self._slot else f"{len(members)} {self._noun}s"
