"""A row for each client: its place in the tree, its has-set and its load, side by side."""

import math

from mergecast.html_report.labels import number, shortened, text_width
from mergecast.html_report.markup import Markup, drawing, px, tag
from mergecast.html_report.matrix import Matrix
from mergecast.html_report.side_tree import SideTree
from mergecast.protocol import Instance, Plan

_ROWS_PER_BAND = 10  # a printer cannot break a page inside a drawing
_ROW_HEIGHTS = ((8, 36), (40, 22), (math.inf, 19))  # by the number of clients
_WIDEST_NAME = 150
_GAP = 14


class PlanDrawing:
    def __init__(self, instance: Instance, plan: Plan, tree: SideTree | None, width: int) -> None:
        self._rates, self._tree = plan.rates, tree
        self._has_sets = dict(zip(instance.clients, instance.has_sets, strict=True))
        self._clients = tree.clients if tree else list(instance.clients)
        self._packet_count = instance.packet_count
        self._row_height = next(h for most, h in _ROW_HEIGHTS if len(self._clients) <= most)
        self._heaviest = max(plan.rates.values()) or 1

        name_width = min(max(map(text_width, self._clients)), _WIDEST_NAME)
        lacks_width = max(text_width(f"{self._packet_count:,}"), 34)
        rate_width = max(text_width(number(rate)) for rate in plan.rates.values())
        self._name_left = tree.width if tree else 0
        self._matrix_left = self._name_left + max(name_width, 36) + _GAP
        right_side = _GAP + lacks_width + _GAP + rate_width + 8 + width / 8
        self._matrix = Matrix(instance, max(width - self._matrix_left - right_side, 64))
        self._lacks_right = self._matrix_left + max(self._matrix.width, 50) + _GAP + lacks_width
        self._rate_left = self._lacks_right + _GAP
        self._bar_left = self._rate_left + rate_width + 8
        self._width = max(width, int(self._bar_left) + 40)

    def section(self) -> Markup:
        bands = map(self._band, range(0, len(self._clients), _ROWS_PER_BAND))
        # A table, because printers repeat its head on every page.
        table = tag(
            "table",
            tag("thead", tag("tr", tag("td", self._head()))),
            tag("tbody", *(tag("tr", tag("td", band)) for band in bands)),
            role="presentation",
        )
        return tag(
            "section.board",
            tag("h2", "Merge tree, has-sets and load" if self._tree else "Has-sets and load"),
            *self._captions(),
            tag("div.scroll", table),
        )

    def _captions(self) -> list[Markup]:
        loads = (
            f"Senders: {sum(map(bool, self._rates.values())):,} of {len(self._clients):,}. "
            f"Heaviest load: {number(max(self._rates.values()))}."
        )
        captions = [tag("p.caption", loads), tag("p.caption", self._matrix.legend())]
        if self._tree:
            tree = (
                "An ellipse is a coalition of the clients from its row down to the end of its "
                "line. Its number is the broadcasts with which they recover what they hold "
                "between them, so the top one is the sum-rate."
            )
            captions.insert(0, tag("p.caption", tree))
        return captions

    def _head(self) -> Markup:
        names = self._matrix.column_names(self._matrix_left, 28)
        y = 28 if names else 10
        return drawing(
            "svg.head",
            self._width,
            y + 10,
            tag("text", "Coalitions", y=y) if self._tree else "",
            tag("text", "Client", x=self._name_left, y=y),
            tag("text", "Packets", x=self._matrix_left, y=10),
            names,
            tag("text.end", "Lacks", x=self._lacks_right, y=y),
            tag("text", "Sends", x=self._rate_left, y=y),
        )

    def _band(self, first: int) -> Markup:
        indices = range(first, min(first + _ROWS_PER_BAND, len(self._clients)))
        rows = (self._row(index, (index - first + 0.5) * self._row_height) for index in indices)
        return drawing("svg", self._width, len(indices) * self._row_height, *rows)

    def _row(self, index: int, y: float) -> Markup:
        client, height = self._clients[index], self._row_height
        has_set, rate = self._has_sets[client], self._rates[client]
        held = has_set.bit_count()
        length = max((self._width - self._bar_left) * float(rate / self._heaviest), 1)
        bar = tag(
            "rect.sent", x=self._bar_left, y=-height / 4, width=length, height=height / 2, rx=2
        )
        return tag(
            "g.row",
            tag("title", f"{client} holds {held:,} and sends {number(rate)}"),
            self._tree.row(index, height) if self._tree else "",
            tag("text.id", shortened(client, _WIDEST_NAME), x=self._name_left),
            self._matrix.row(has_set, self._matrix_left, height),
            tag("text.lacks", f"{self._packet_count - held:,}", x=self._lacks_right),
            tag("text.load" if rate else "text.load.idle", number(rate), x=self._bar_left - 8),
            bar if rate else "",
            transform=f"translate(0 {px(y)})",
        )
