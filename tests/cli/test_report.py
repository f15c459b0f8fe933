"""The HTML report, read back as a browser would read it."""

import base64
import hashlib
import random
import re
from dataclasses import replace
from fractions import Fraction
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import pytest

from mergecast.html_report import report_html
from mergecast.protocol import Instance, Merge, Plan, solve
from support.instances import FAMILIES, holdings, ring

PAPER = Instance.of({1: [1, 3, 4, 6, 7], 2: [1, 2, 3, 5], 3: [1, 5, 6], 4: [3, 5, 6]})
THIRDS = {client: Fraction(n, 3) for client, n in zip("1234", (7, 4, 1, 1), strict=True)}
SINGLES = tuple((client,) for client in PAPER.clients)


class Page(HTMLParser):
    def __init__(self, instance, plan=None, title="A plan", notes=()):
        super().__init__()
        self.source = report_html(instance, plan or solve(instance), title=title, notes=notes)
        self._builder = TreeBuilder()
        self.feed(self.source)
        self.root = self._builder.close()

    def handle_starttag(self, tag, attrs):
        self._builder.start(tag, dict(attrs))
        if tag == "meta":
            self._builder.end(tag)

    def handle_endtag(self, tag):
        assert self._builder.end(tag).tag == tag

    def handle_data(self, data):
        self._builder.data(data)

    def find(self, kind):
        return [e for e in self.root.iter() if kind in e.get("class", "").split()]

    def texts(self, kind):
        return ["".join(element.itertext()) for element in self.find(kind)]

    def cells(self, section):
        rows = self.find(section)[0].iter("tr")
        return [["".join(cell.itertext()) for cell in row] for row in rows]


def columns(row, shade):
    covered, at = [], 0
    for path in row.findall(f".//path[@class='{shade}']"):
        for skip, length in re.findall(r"m(\d+) 0h(\d+)", path.get("d")):
            at += int(skip) + int(length)
            covered += range(at - int(length), at)
    return covered


def test_the_saving_and_certificate_of_the_papers_example():
    page = Page(PAPER, replace(solve(PAPER), certificate=SINGLES))
    assert page.texts("headline") == ["5 broadcasts, the proven minimum"]
    assert page.cells("savings") == [
        ["This plan", "5", "", ""],
        ["Uncoded broadcast", "7", "", "coding saves 28%"],
        ["Unicast", "13", "", "coded broadcast saves 61%"],
    ]
    assert "saves sending, not receiving" in page.texts("savings")[0]
    assert page.cells("certificate")[1:] == [["{1}", "2"], ["{2}", "3"], ["{3}", "4"], ["{4}", "4"]]
    assert page.texts("bound") == ["13 ÷ 3 rounds up to 5. No plan sends fewer."]


def test_the_matrix_has_packets_in_the_order_of_their_names():
    page = Page(PAPER)
    assert [name.findtext("title") for name in page.find("packet")] == list("1234567")
    held = [[column + 1 for column in columns(row, "all")] for row in page.find("row")]
    assert held == [[1, 3, 4, 6, 7], [1, 2, 3, 5], [1, 5, 6], [3, 5, 6]]


def test_a_small_tree_is_drawn_as_in_the_paper():
    rates = {"1": 3, "2": 1, "3": 1, "4": 0}
    merges = (Merge(("3", "4"), 5, {"3": 1, "4": 1}, "4"), Merge(PAPER.clients, 5, rates))
    page = Page(PAPER, Plan(5, rates, SINGLES, merges))
    nodes = [*page.find("client"), *page.find("coalition"), *page.find("root")]
    drawn = dict([text.text for text in node.iter("text")] for node in nodes)
    assert drawn == {"1": "3", "2": "1", "3": "1", "4": "0", "3 4": "2", "1 2 3 4": "5"}
    assert page.find("coalition")[0].findtext("title").endswith("α = 5\nproposed by 4")
    assert "proposed" not in page.find("root")[0].findtext("title")


@pytest.mark.parametrize("family", [*FAMILIES, ring])
def test_rows_agree_with_the_plan_and_each_coalitions_line_spans_its_members(family):
    has = holdings(family, 3, 24, 40)
    plan = solve(has)
    page = Page(Instance.of(has), plan)
    clients, rows = page.texts("id"), page.find("row")
    assert dict(zip(clients, map(int, page.texts("load")), strict=True)) == plan.rates
    assert [columns(row, "all") for row in rows] == [sorted(has[client]) for client in clients]

    drawn = {}
    for first, row in enumerate(rows):
        for coalition in row.findall("g[ellipse]"):
            going_down = re.compile(rf"M{coalition.find('ellipse').get('cx')} 0v\d")
            last = first
            while going_down.search(rows[last].find("path").get("d")):
                last += 1
            drawn[frozenset(clients[first : last + 1])] = int(coalition.findtext("text"))
    assert drawn == {frozenset(m.members): sum(m.rates.values()) for m in plan.merges}


def test_a_long_certificate_names_every_part():
    instance = Instance.of(holdings(ring, 0, 12, 0))
    singles = tuple((client,) for client in instance.clients)
    page = Page(instance, replace(solve(instance), certificate=singles))
    assert re.findall(r"\{(\d+)\}", page.texts("certificate")[0]) == list(instance.clients)
    assert sum(int(lacks) for _, lacks in page.cells("certificate")[1:]) == 120


@pytest.mark.parametrize(
    "plan",
    [
        Plan(5, {"1": 3, "2": 2, "3": 0, "4": 0}, ()),
        Plan(7, {"1": 5, "2": 2, "3": 0, "4": 0}, SINGLES),
        Plan(5, {"1": 3, "2": 2, "3": 0, "4": 0}, (("3",), ("3",), ("nobody",))),
        Plan(Fraction(13, 3), THIRDS, ()),
        Plan(Fraction(5), {**THIRDS, "4": Fraction(1)}, SINGLES),
    ],
)
def test_minimality_is_not_claimed_without_proof(plan):
    page = Page(PAPER, plan)
    assert page.texts("headline")[0].endswith("not proven minimal")
    assert not re.search("proven minimum|No plan sends fewer|Merge tree", page.source)


def test_fractions_stay_exact():
    page = Page(PAPER, Plan(Fraction(13, 3), THIRDS, SINGLES))
    assert page.texts("headline") == ["13/3 broadcasts, the proven minimum"]
    assert page.texts("load") == ["7/3", "4/3", "1/3", "1/3"]
    assert page.texts("remark")[1:] == ["coding saves 38%", "coded broadcast saves 66%"]


@pytest.mark.parametrize("has", [{"a": []}, {"a": [1]}, {"a": [], "b": []}])
def test_nothing_to_send(has):
    page = Page(Instance.of(has))
    assert page.texts("headline") == ["0 broadcasts, the proven minimum"]
    assert page.texts("load") == ["0"] * len(has)


def test_bits_that_nobody_holds_are_not_packets():
    instance = Instance(("a", "b"), (0b00001, 0b10100))
    assert [columns(row, "all") for row in Page(instance).find("row")] == [[0], [1, 2]]
    named = Page(replace(instance, packets=tuple("vwxyz")))
    assert [name.findtext("title") for name in named.find("packet")] == ["v", "x", "z"]


@pytest.mark.parametrize("others", [1, 12])
def test_other_peoples_text_stays_text_and_nothing_is_loaded(others):
    client, text = "\"'><img src=x onerror=f()>&lt;東京", "</title></svg><script>f()</script>"
    instance = Instance.of({client: [text], **{n: [n] for n in range(others)}})
    plan = solve(instance)
    plan = replace(plan, merges=tuple(replace(merge, proposer=text) for merge in plan.merges))
    page = Page(instance, plan, title=text, notes=[text, "a\udc80\u202e\0"])

    assert page.root.findtext("head/title") == page.root.findtext(".//h1/bdi") == text
    assert page.texts("note") == [text, "a\ufffd\ufffd\ufffd"]
    tooltips = [title.text for title in page.root.find("body").iter("title")]
    assert f"{client} holds 1 and sends 1" in tooltips
    assert any(tooltip.endswith(f"proposed by {text}") for tooltip in tooltips)
    assert not {element.tag for element in page.root.iter()} & {"script", "img", "link", "a"}
    attributes = {name for element in page.root.iter() for name in element.attrib}
    assert not attributes & {"src", "href", "style", "onerror"}


def test_the_policy_allows_only_the_pages_own_style():
    page = Page(PAPER)
    style = page.root.findtext("head/style")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = page.root.find("head/meta[@http-equiv='Content-Security-Policy']").get("content")
    assert policy.startswith(f"default-src 'none'; style-src 'sha256-{digest}';")
    assert not re.search(r"url\(|@import|https?:", page.source)


def test_long_ids_keep_the_end_that_tells_them_apart():
    ids = Page(Instance.of({f"{'sensor' * 9}-{n}": [n] for n in range(3)})).texts("id")
    assert [name[-2:] for name in ids] == ["-0", "-1", "-2"]
    assert max(map(len, ids)) < 30


def test_a_bin_shows_one_packet_held_and_one_packet_lacked():
    everything = (1 << 10_000) - 1
    plan = Plan(9_999, {"a": 0, "b": 9_999}, ())
    one, most = Page(Instance(("a", "b"), (1, everything - 1)), plan).find("row")
    assert columns(one, "few") == columns(most, "most") == [0]
    assert columns(most, "all")[0] == 1


def test_a_chain_of_a_thousand_clients_makes_a_page_of_sane_size():
    rng, clients = random.Random(0), tuple(map(str, range(1_000)))
    has_sets = tuple(rng.getrandbits(10_000) | rng.getrandbits(10_000) for _ in clients)
    merges = tuple(Merge(clients[:size], 1, {"0": size}) for size in range(2, 1_001))
    plan = Plan(1_000, dict.fromkeys(clients, 1), (), merges)
    source = report_html(Instance(clients, has_sets), plan, title="Large")
    assert len(source.encode()) < 1_500_000
    assert source.count("<ellipse") == 999
    assert "Packets are binned, up to 125 to a column" in source
