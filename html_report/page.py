"""The page: which sections it has, and where they go."""

import base64
import hashlib
from collections.abc import Sequence

from mergecast.html_report.board import PlanDrawing
from mergecast.html_report.certificate import Certificate
from mergecast.html_report.forest import Forest
from mergecast.html_report.labels import text_width
from mergecast.html_report.markup import Markup, tag
from mergecast.html_report.savings import savings_section
from mergecast.html_report.side_tree import SideTree
from mergecast.html_report.style import STYLE
from mergecast.html_report.upright_tree import MOST_UPRIGHT_CLIENTS, UprightTree
from mergecast.protocol import Instance, Plan
from mergecast.protocol.wording import counted

_FULL_WIDTH = 950
_HALF_WIDTH = 446
_MOST_PACKETS_AT_HALF_WIDTH = 32
_STYLE_HASH = base64.b64encode(hashlib.sha256(STYLE.encode()).digest()).decode()
_POLICY = (
    f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; base-uri 'none'; form-action 'none'"
)


def report_html(instance: Instance, plan: Plan, *, title: str, notes: Sequence[str] = ()) -> str:
    """A page that runs no script and loads nothing. Save it as UTF-8."""
    certificate = Certificate(instance, plan)
    clients = counted(len(instance.clients), "client")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(STYLE)),
    )
    header = tag(
        "header",
        tag("h1", tag("bdi", title)),
        tag("p", f"A Mergecast plan for {clients} and {counted(instance.packet_count, 'packet')}"),
        *(tag("p.note", tag("bdi", note)) for note in notes),
    )
    savings = savings_section(instance, plan.sum_rate, certificate.verdict)
    main = tag("main", tag("div.pair", savings, certificate.section()), *_drawings(instance, plan))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', header, main), lang='en')}\n"


def _drawings(instance: Instance, plan: Plan) -> list[Markup]:
    forest = Forest(plan.rates, plan.merges)
    if not plan.merges or len(forest.roots) > 1:
        return [PlanDrawing(instance, plan, None, _FULL_WIDTH).section()]
    if len(instance.clients) > MOST_UPRIGHT_CLIENTS:
        return [PlanDrawing(instance, plan, SideTree(forest), _FULL_WIDTH).section()]
    tree = UprightTree(forest, plan.rates, max(plan.rates.values()))
    fit_side_by_side = (
        tree.width <= 1.2 * _HALF_WIDTH
        and instance.packet_count <= _MOST_PACKETS_AT_HALF_WIDTH
        and max(map(text_width, instance.clients)) <= _HALF_WIDTH / 5
    )
    if fit_side_by_side:
        return [
            tag(
                "div.pair", tree.section(), PlanDrawing(instance, plan, None, _HALF_WIDTH).section()
            )
        ]
    return [tree.section(), PlanDrawing(instance, plan, None, _FULL_WIDTH).section()]
