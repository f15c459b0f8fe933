"""The page's server, and the commands that run it."""

import http.client
import re
import signal
import socket
from contextlib import ExitStack, closing

import pytest

from mergecast.agents.sharing.names import by_name
from mergecast.live_page.address import PageAddress
from mergecast.live_page.renaming import renamed
from mergecast.live_page.server import MOST_CONNECTIONS, PageServer
from mergecast.protocol.observing.story import Story
from support.brokers import wait_for
from support.folders import make_folder
from support.stories import crowd, observe, run, scattered


def ask(port, path="/", method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(
            method, path, headers={n.replace("_", "-"): v for n, v in headers.items()}
        )
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def port_of(program):
    program.wait_for_output("page    http://127.0.0.1:")
    return int(re.search(r"page    http://127.0.0.1:(\d+)/\n", program.stdout + program.stderr)[1])


def wait_for_page(port, text):
    wait_for(lambda: text in ask(port).text, repr(text), 60)
    return ask(port).text


@pytest.fixture(scope="module")
def port():
    story = crowd(9)
    with PageServer(PageAddress.parse("0"), "Test") as server:
        server.source = lambda: story
        yield server.address.port


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("8080", "http://127.0.0.1:8080/"),
        (":80", "http://127.0.0.1:80/"),
        ("0.0.0.0:1", "http://127.0.0.1:1/"),
        ("[::1]:9", "http://[::1]:9/"),
        ("Lab.local:9", "http://lab.local:9/"),
    ],
)
def test_addresses(text, url):
    assert PageAddress.parse(text).url == url


@pytest.mark.parametrize("text", ["localhost", "70000", "http://a:1", "a:b", "::1:80"])
def test_a_bad_address_is_explained(cli, text):
    result = cli("demo", "--web", text)
    assert (result.code, "PORT or HOST:PORT" in result.err) == (2, True)


def test_a_port_that_is_taken_is_explained(cli, port):
    result = cli("demo", "--web", port)
    assert result.code == 2
    assert f"cannot listen on 127.0.0.1:{port}: Address already in use" in result.err


def test_it_answers_only_to_its_own_names(port):
    for host in ("localhost", "LOCALHOST:9", "127.0.0.1:1234", "[::1]:80"):
        assert ask(port, Host=host).status == 200
    for host in ("other.example", "localhost.example", "127.0.0.1.example:80", "a@localhost", ""):
        for path in ("/", "/page.js", "/ready"):
            assert ask(port, path, Host=host).status == 421


def test_it_is_read_only_and_every_answer_has_the_policy(port):
    asked = [("/", "GET"), ("/", "POST"), ("/../pyproject.toml", "GET"), ("/?step=x", "GET")]
    answers = [ask(port, *each) for each in asked]
    assert [answer.status for answer in answers] == [200, 405, 404, 400]
    for answer in answers:
        assert answer.headers["Content-Security-Policy"].startswith("default-src 'none'; ")


def test_an_unchanged_page_is_not_sent_again(port):
    tag = ask(port).headers["ETag"]
    assert ask(port, If_None_Match=tag).status == 304
    assert ask(port, "/?step=0", If_None_Match=tag).status == 200
    assert ask(port, "/?round=99&step=999").status == 200


def test_idle_connections_make_room_and_nonsense_is_not_logged(port, caplog):
    with ExitStack() as stack:
        idle = []
        for _ in range(MOST_CONNECTIONS + 1):
            idle.append(stack.enter_context(socket.create_connection(("127.0.0.1", port), 30)))
            idle[-1].sendall(b"HEAD /ready HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert b" 200 " in idle[-1].recv(4096)
        assert idle[0].recv(1) == b""
        idle[-1].sendall(b"GET / HTTP/1.1\r\nno colon\r\n\r\n")
        assert b" 400 " in idle[-1].recv(4096)
    assert not caplog.records


def test_it_is_ready_only_while_it_has_the_broker():
    with PageServer(PageAddress.parse("0"), "") as server:
        assert not server.is_public
        assert ask(server.address.port, "/ready").status == 503
        server.source = lambda: Story(is_connected=True)
        assert ask(server.address.port, "/ready").status == 200


@pytest.mark.parametrize(
    ("second", "names"), [("pi-77aa10~0002", ["pi-3f2a10", "pi-77aa10"]), ("pi-3f2a10~0002", None)]
)
def test_a_share_s_members_go_by_their_names_unless_those_are_alike(second, names):
    world = scattered(ids := ["pi-3f2a10~0001", second])
    observer = observe(world)
    run(world)
    (round_,) = renamed(observer.story, by_name).rounds
    assert [each.id for each in round_.members] == list(round_.merges[0].rates) == (names or ids)


def test_the_demo_serves_its_story_until_it_is_stopped(launch):
    demo = launch("demo", "--agents", 3, "--size", "1MiB", "--web", 0)
    port = port_of(demo)
    demo.wait_for_output("Ctrl-C stops")
    page, sent = ask(port).text, re.search(r"pieces sent +(\d+)", demo.stdout)[1]
    for text in ("All 3 members are whole", " proposed ", f"{sent} packets", "Ended"):
        assert text in page
    demo.process.send_signal(signal.SIGINT)
    demo.finish(0)


def test_a_share_and_a_watcher_show_it_and_never_its_ticket(launch, tmp_path):
    source, ticket_file = (
        make_folder(tmp_path / "source", {"a": bytes(range(251)) * 999}),
        tmp_path / "ticket",
    )
    here = {"MERGECAST_INTERFACE": "127.0.0.1", "XDG_STATE_HOME": str(tmp_path / "state")}
    share = launch(
        "share", source, "--ticket-file", ticket_file, "--web", 0, "--expect", 2, env=here
    )
    share.wait_for_output("mergecast join")
    ticket = ticket_file.read_text().strip()
    watch = launch("watch", ticket, "--web", 0, env=here)
    ports = [port_of(share), port_of(watch)]
    for port in ports:
        wait_for_page(port, "Nobody has joined yet")
    launch("join", ticket, tmp_path / "copy", env=here)
    for program, port in zip((share, watch), ports, strict=True):
        page = wait_for_page(port, "All 2 members are whole")
        assert not any(ticket[at : at + 12] in page for at in range(len(ticket) - 11))
        program.wait_for_output("Ctrl-C stops")
        program.process.send_signal(signal.SIGINT)
        program.finish(0)
