"""The page in headless Chromium."""

import time

import pytest

from mergecast.live_page.address import PageAddress
from mergecast.live_page.server import PageServer
from mergecast.protocol.observing.story import Story
from mergecast.protocol.versions.heads import Signer
from mergecast.protocol.versions.notes import Posting, RegisterEntry
from mergecast.protocol.versions.status import cells, status_of
from support.browser import CHROMIUM, chromium
from support.stories import crowd, observe, run, scattered

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("Chromium is not installed (on Debian: apt install chromium)")
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture(scope="module")
def stories():
    world = scattered(["1", "2", "3", "4", "5", "6", MARKUP], 100)
    observer = observe(world)
    run(world)
    assert len(observer.story.rounds[0].merges) > 2
    return observer.stories


def serving(story):
    server = PageServer(PageAddress.parse("0"), MARKUP)
    server.source = lambda: story
    return server


def test_it_follows_a_swarm_and_keeps_the_last_picture(tab, stories):
    with serving(stories[0]) as server:
        tab.open(server.address.url)
        tab.wait_for_text("h1", "so far")
        tab.click(".log summary")
        tab.wait_until(
            "performance.getEntriesByType('resource').filter(e => e.name == location.href)[1]"
        )
        server.source = lambda: stories[-1]
        tab.wait_for_text(".step", "Merge 1 of")  # They came at once, and are shown one by one.
        assert tab.texts("h1") == ["All 7 members are whole"]
        assert any("Round 1 finished" in line for line in tab.texts(".log li"))
        assert MARKUP in tab.value("[...document.querySelectorAll('.who bdi')].map(e => e.title)")
        assert (tab.texts(".title"), tab.value("document.images.length")) == ([MARKUP], 0)
        assert {url.startswith(server.address.url) for url in tab.requests()} == {True}
        assert tab.errors() == []
    tab.wait_for_text(".link", "Stopped")
    assert tab.texts("h1") == ["All 7 members are whole"]


def test_a_late_browser_steps_through_the_merges(tab, stories):
    merges = stories[-1].rounds[0].merges
    last = len(merges)
    with serving(stories[-1]) as server:
        tab.open(server.address.url)
        tab.wait_for_text(".step", f"Merge {last} of {last}")
        tab.click("#back")
        tab.wait_for_text(".step", f"Merge {last - 1} of")
        assert tab.value("location.search") == f"?round=1&step={last - 1}"
        tab.call("Input.dispatchKeyEvent", type="keyDown", key="ArrowLeft")
        tab.wait_for_text(".step", f"Merge {last - 2} of")
        assert tab.texts(".step .proposer") == [merges[-3].proposer]
        assert tab.texts(".alpha") == [f"α = {merges[-3].alpha}"]
        assert len(tab.texts(".upright g.future")) == 2
        tab.click("#play")
        tab.wait_for_text(".step", f"Merge {last} of")
        tab.wait_until("!document.querySelector('.playing')")
        tab.click("a.link")
        tab.wait_for_text(".link", "Live")
        assert tab.errors() == []


@pytest.mark.parametrize(
    ("members", "width", "scheme"),
    [(4, 360, "light"), (4, 1200, "dark"), (120, 360, "dark"), (120, 1200, "light")],
)
def test_it_fits_the_screen_and_says_each_trouble_in_words(tab, members, width, scheme):
    with serving(crowd(members)) as server:
        tab.open(server.address.url, width, scheme=scheme)
        assert tab.value("document.documentElement.scrollWidth") == width
        assert len(tab.texts("tbody tr")) == members
        assert len(tab.texts(".upright .client, .groups .chip")) == members
        states = " ".join(tab.texts("td.state"))
        assert [states.count(word) for word in ("awaited", "slow", "over MQTT", "gone")] == [1] * 4
        red = tab.value("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))")
        assert (red < 128) == (scheme == "dark")


def test_a_publication_s_page_has_the_table_of_status_and_follows_it(tab):
    head, now = Signer(bytes(32)).head(2, 0, "0" * 64), int(time.time())
    entry = RegisterEntry(name="<b>lab-1").holding(head, ["<script>", "b", "c"], ["a problem"])
    off = RegisterEntry(name="lab-2", version=1, time=1000 * (now - 200_000))
    with serving(Story()) as server:
        for doing in ({"activity": "fetching", "percent": 40, "rate": 2048}, {}):
            present = [Posting(entry=entry, stays=True, **doing)]
            server.status = status_of(head, present, {off.key: off}, None, now)
            if doing:
                tab.open(server.address.url, 360)
            tab.wait_for_text("td", "40% at 2 KiB/s" if doing else "up to date")
        shown = [text.lstrip("✓!") for text in tab.texts("tbody th, tbody td")]
        assert shown == [cell for each in server.status.members for cell in cells(each, now)]
        assert tab.texts("h1") == ["1 of 2 machines up to date"]
        assert (tab.value("document.documentElement.scrollWidth"), tab.errors()) == (360, [])
