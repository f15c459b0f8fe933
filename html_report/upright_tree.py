"""A small merge tree as in the paper's Figure 2: clients below, coalitions above."""

from mergecast.html_report.labels import local_sum, merge_tooltip, number, shortened, text_width
from mergecast.html_report.markup import Markup, drawing, px, tag
from mergecast.protocol import Plan
from mergecast.protocol.planning.merge_tree import Node

MOST_UPRIGHT_CLIENTS = 8
_RADIUS = 17
_MARGIN = 24
_WIDEST_NAME = 72


class UprightTree:
    """A coalition is the apex of a triangle over its members, so no two edges cross."""

    def __init__(self, root: Node, plan: Plan) -> None:
        self._plan = plan
        count = len(root.members)
        name_width = min(max(map(text_width, root.members)), _WIDEST_NAME)
        rate_width = max(text_width(number(rate)) for rate in plan.rates.values())
        self._client_width = max(2 * _RADIUS, name_width + 16)
        self._slot = max(self._client_width + rate_width + 22, min(100, 420 / count))
        self._rise = max(46, 174 / max(count - 1, 2))
        self._floor = _MARGIN + self._rise * (count - 1)
        self.width = self._slot * count + 12
        self._edges: list[str] = []
        self._shapes: list[Markup] = []
        self._place(root, 0)

    def section(self) -> Markup:
        edges = tag("path.edge", d="".join(self._edges))
        return tag(
            "section.tree",
            tag("h2", "Merge tree"),
            drawing("svg.upright", self.width, self._floor + _MARGIN + 4, edges, *self._shapes),
            tag(
                "p.caption",
                "Beside a client is its rate. Beside a coalition are the broadcasts with which "
                "its members recover what they hold between them.",
            ),
        )

    def _place(self, node: Node, first_slot: int) -> tuple[float, float]:
        size = len(node.members)
        x, y = self._slot * (first_slot + size / 2), self._floor - self._rise * (size - 1)
        for child in node.children:
            child_x, child_y = self._place(child, first_slot)
            self._edges.append(f"M{px(x)} {px(y)}L{px(child_x)} {px(child_y)}")
            first_slot += len(child.members)
        self._shapes.append(self._shape(node, x, y))
        return x, y

    def _shape(self, node: Node, x: float, y: float) -> Markup:
        if node.merge:
            name = self._coalition_name(node.members)
            reach = max(28, text_width(name) / 2 + 13)
            kind = "root" if len(node.members) == len(self._plan.rates) else "coalition"
            return tag(
                f"g.{kind}",
                tag("title", merge_tooltip(node.merge)),
                tag("ellipse", cx=x, cy=y, rx=reach, ry=_RADIUS),
                tag("text.name", name, x=x, y=y),
                tag("text.rate", local_sum(node.merge), x=x + reach + 6, y=y - 3),
            )
        client, width = node.members[0], self._client_width
        rate = number(self._plan.rates[client])
        return tag(
            "g.client",
            tag("title", f"{client} sends {rate}"),
            tag(
                "rect", x=x - width / 2, y=y - _RADIUS, width=width, height=2 * _RADIUS, rx=_RADIUS
            ),
            tag("text.name", shortened(client, _WIDEST_NAME), x=x, y=y),
            tag("text.rate", rate, x=x + width / 2 + 3, y=y + 12),
        )

    def _coalition_name(self, members: tuple[str, ...]) -> str:
        name = " ".join(members)
        return name if text_width(name) <= 0.8 * self._slot else f"{len(members)} clients"
