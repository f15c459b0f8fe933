"""Links over real sockets on loopback."""

import asyncio
import gc
import random
import socket
import tracemalloc
import warnings
from contextlib import suppress

import pytest

from mergecast.agents import links as links_module
from mergecast.agents.gate import Gate
from mergecast.agents.links import MAX_STRANGERS, Links
from mergecast.agents.network import LOOPBACK, Network
from mergecast.protocol.interface.links import (
    Congested,
    Dial,
    HangUp,
    Heard,
    Linked,
    PeerLink,
    Send,
    Unlinked,
)
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_RECORD_BYTES, MAX_SHORT_RECORD_BYTES
from mergecast.protocol.messages import records
from mergecast.protocol.messages.handshake import GREETING_BYTES, TAG_BYTES, Credentials, Handshake
from mergecast.protocol.messages.topics import Address

MANIFEST, KEY, PATIENCE = "ab" * 32, b"key", 20
GUEST = Address("guest", "0" * 24)


class Member:
    """The links of one member, with the test in place of its session."""

    def __init__(self, id_, key=KEY, swarm="s", manifest=MANIFEST):
        self.me, self.awake, self._news = Address(id_, "1" * 24), asyncio.Event(), []
        settings = Settings(swarm=swarm, id=id_, key=key)
        self.gate = Gate(LOOPBACK)
        self.links = Links(Network(LOOPBACK), self.gate, settings, manifest, self.me)

    def dial(self, other, *, serves=False, hosts=(LOOPBACK,)):
        link = PeerLink(other.me, serves)
        self.links.carry_out(Dial(link, hosts, other.gate.port))
        return link

    async def next(self):
        """Its next news, but for signs of life."""
        async with asyncio.timeout(PATIENCE):
            while not self._news:
                await self.awake.wait()
                self.awake.clear()
                news = self.links.take_news()
                self._news = [n for n in news if not (isinstance(n, Heard) and n.record is None)]
        return self._news.pop(0)

    async def next_record(self):
        while isinstance(news := await self.next(), Congested):
            pass
        return news.record


class Guest:
    """A bare socket, which can say what no member would."""

    def __init__(self):
        self.socket, self._loop = socket.socket(), asyncio.get_running_loop()
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def connect(self, member):
        await self._loop.sock_connect(self.socket, (LOOPBACK, member.gate.port))
        self._handshake = Handshake(
            Credentials("s", MANIFEST, KEY), member.me, bytes(range(32)), is_opener=True
        )
        greeting = await self._loop.sock_recv(self.socket, GREETING_BYTES)
        self._cipher, _ = self._handshake.finish(greeting)
        self.greeting = self._handshake.greeting

    def opening(self, *, serves):
        return self.greeting + self.sealed(records.intro(GUEST, serves=serves))

    async def link(self, member, *, serves):
        await self.send(self.opening(serves=serves))
        link = PeerLink(GUEST, not serves)
        assert await member.next() == Linked(link)
        return link

    def sealed(self, *plain):
        return b"".join(part for record in plain for part in self._cipher.close(record))

    async def send(self, data):
        await self._loop.sock_sendall(self.socket, data)

    async def until_closed(self):
        async with asyncio.timeout(PATIENCE):
            with suppress(ConnectionError):
                while await self._loop.sock_recv(self.socket, 1 << 16):
                    pass


class Bench:
    def __init__(self):
        self.members, self.guests = [], []

    async def member(self, id_="a", **options):
        self.members.append(member := Member(id_, **options))
        member.links.start(member.awake.set)
        return member

    async def guest(self, member):
        self.guests.append(guest := Guest())
        await guest.connect(member)
        return guest

    async def pair(self):
        """One that pulls, one that serves, and the link as each knows it."""
        puller, server = await self.member("a"), await self.member("b")
        pulling, serving = puller.dial(server), PeerLink(puller.me, serves=True)
        assert (await puller.next(), await server.next()) == (Linked(pulling), Linked(serving))
        return puller, server, pulling, serving

    async def stop(self):
        while self.members:
            member = self.members.pop()
            await member.links.stop()
            member.gate.close()


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """Each test looks for garbage, which is slow among all that other tests have left."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
async def bench():
    """Whatever a test does, it may leave no task, no open socket and no complaint behind."""
    complaints, bench = [], Bench()
    asyncio.get_running_loop().set_exception_handler(lambda _, what: complaints.append(what))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield bench
        await bench.stop()
        await turns(5)
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for guest in bench.guests:
            guest.socket.close()
        gc.collect()
    assert (left, complaints, [str(each.message) for each in caught]) == (set(), [], [])


async def test_records_of_every_size_arrive_in_order(bench):
    puller, server, pulling, serving = await bench.pair()
    rng = random.Random(1)
    long = [rng.randbytes(size) for size in (1, 4096, 1 << 20, MAX_RECORD_BYTES, 2, 70_000)]
    short = [rng.randbytes(size) for size in (1, *[MAX_SHORT_RECORD_BYTES] * 5, 3)]
    server.links.carry_out(Send(serving, long))
    puller.links.carry_out(Send(pulling, short))
    assert [await puller.next_record() for _ in long] == long
    assert [await server.next_record() for _ in short] == short


async def test_the_end_that_serves_may_open_the_link(bench):
    puller, server = await bench.member("a"), await bench.member("b")
    serving = server.dial(puller, serves=True)
    assert await server.next() == Linked(serving)
    server.links.carry_out(Send(serving, [record := bytes(100_000)]))
    assert await puller.next() == Linked(PeerLink(server.me, serves=False))
    assert await puller.next_record() == record


@pytest.mark.parametrize("serves", [False, True])
@pytest.mark.parametrize("longest_cut", [1, 7, 3000, 1 << 20])
async def test_the_stream_may_be_cut_anywhere(bench, serves, longest_cut):
    member, rng = await bench.member(), random.Random(longest_cut)
    guest = await bench.guest(member)
    largest = min(40 * longest_cut, 300_000 if serves else MAX_SHORT_RECORD_BYTES)
    plain = [rng.randbytes(rng.choice([1, largest, rng.randint(1, largest)])) for _ in range(12)]
    stream = memoryview(guest.opening(serves=serves) + guest.sealed(*plain))

    async def trickle(rest):
        while rest:
            await guest.send(rest[: (cut := rng.randint(1, longest_cut))])
            rest = rest[cut:]
            await turns(2)

    sending = asyncio.create_task(trickle(stream))
    assert isinstance(await member.next(), Linked)
    assert [await member.next_record() for _ in plain] == plain
    await sending


async def test_part_of_a_record_is_a_sign_of_life(bench):
    member = await bench.member()
    guest = await bench.guest(member)
    link = await guest.link(member, serves=True)
    await guest.send(guest.sealed(bytes(1000))[:500])
    await asyncio.wait_for(member.awake.wait(), PATIENCE)
    assert member.links.take_news() == [Heard(link, None)]


@pytest.mark.parametrize(
    "other", [{"key": b"another"}, {"key": None}, {"swarm": "t"}, {"manifest": "cd" * 32}]
)
async def test_a_caller_with_other_credentials_is_not_let_in(bench, other):
    member, caller = await bench.member("a"), await bench.member("b", **other)
    link = caller.dial(member)
    while await caller.next() != Unlinked(link):
        pass
    assert not member.links.take_news()


@pytest.mark.parametrize(
    "words",
    [
        pytest.param(lambda _: b"GET / HTTP/1.1\r\n" * 4, id="another protocol"),
        pytest.param(lambda _: random.Random(1).randbytes(9000), id="noise"),
        pytest.param(lambda _: b"mcd1" + bytes(32), id="a key of zeros"),
        pytest.param(lambda g: g.greeting + b"\xff" * 4, id="an oversized length"),
        pytest.param(lambda g: g.greeting + bytes(4), id="no room for a tag"),
        pytest.param(lambda g: g.greeting + g.sealed(b""), id="an empty record"),
        pytest.param(lambda g: g.greeting + g.sealed(b"\4\0\0\0\0"), id="no intro"),
        pytest.param(lambda g: g.greeting + g.sealed(b"\1\0no/address"), id="a bad address"),
    ],
)
async def test_garbage_ends_the_connection_at_once(bench, monkeypatch, words):
    monkeypatch.setattr(links_module, "HANDSHAKE_TIMEOUT", 2 * PATIENCE)
    member = await bench.member()
    guest = await bench.guest(member)
    await guest.send(words(guest))
    await guest.until_closed()
    assert not member.links.take_news()


@pytest.mark.parametrize(
    ("serves", "largest"), [(True, MAX_RECORD_BYTES), (False, MAX_SHORT_RECORD_BYTES)]
)
async def test_an_oversized_length_ends_a_link(bench, serves, largest):
    member = await bench.member()
    guest = await bench.guest(member)
    link = await guest.link(member, serves=serves)
    await guest.send((largest + TAG_BYTES + 1).to_bytes(4))
    assert await member.next() == Unlinked(link)


async def test_a_repeated_record_ends_a_link(bench):
    member = await bench.member()
    guest = await bench.guest(member)
    link = await guest.link(member, serves=True)
    await guest.send(guest.sealed(b"once") * 2)
    assert [await member.next(), await member.next()] == [Heard(link, b"once"), Unlinked(link)]


async def test_a_silent_caller_is_dropped_at_the_deadline(bench, monkeypatch):
    monkeypatch.setattr(links_module, "HANDSHAKE_TIMEOUT", 0.2)
    await (await bench.guest(await bench.member())).until_closed()


async def test_silent_callers_push_out_each_other_and_keep_no_member_out(bench, monkeypatch):
    monkeypatch.setattr(links_module, "HANDSHAKE_TIMEOUT", 2 * PATIENCE)
    puller, server, pulling, serving = await bench.pair()
    guests = [await bench.guest(server) for _ in range(MAX_STRANGERS + 3)]
    for guest in guests[:3]:
        await guest.until_closed()
    puller.links.carry_out(Send(pulling, [b"still here"]))
    assert await server.next() == Heard(serving, b"still here")
    (late := await bench.member("c")).dial(server)
    assert await server.next() == Linked(PeerLink(late.me, serves=True))


async def test_a_room_that_calls_at_once_gets_in(bench):
    server = await bench.member("server")
    callers = [await bench.member(str(number)) for number in range(200)]
    for caller in callers:
        caller.dial(server)
    wanted = {Linked(PeerLink(caller.me, serves=True)) for caller in callers}
    assert {await server.next() for _ in callers} == wanted


async def test_a_link_that_brings_little_takes_little_memory(bench):
    tracemalloc.start()
    try:
        puller, server, _, serving = await bench.pair()
        server.links.carry_out(Send(serving, [bytes(1000)]))
        await puller.next_record()
        assert tracemalloc.get_traced_memory()[0] < 512 * 1024
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("listens", [True, False])
async def test_a_call_that_nobody_answers_fails(bench, monkeypatch, listens):
    monkeypatch.setattr(links_module, "HANDSHAKE_TIMEOUT", 0.05)
    member, link = await bench.member(), PeerLink(GUEST, serves=False)
    with socket.socket() as mute:
        mute.bind((LOOPBACK, 0))
        if listens:
            mute.listen()
        member.links.carry_out(Dial(link, (LOOPBACK,), mute.getsockname()[1]))
        assert await member.next() == Unlinked(link)


async def test_a_call_without_a_usable_address_fails(bench):
    member, other = await bench.member("a"), await bench.member("b")
    link = member.dial(other, hosts=("999.0.0.1",))
    assert await member.next() == Unlinked(link)


async def test_a_peer_that_never_reads_congests_its_link_until_it_does(bench):
    member = await bench.member()
    guest = await bench.guest(member)
    link = await guest.link(member, serves=False)
    member.links.carry_out(Send(link, [bytes(MAX_RECORD_BYTES)] * 2))
    assert await member.next() == Congested(link, is_congested=True)
    reading = asyncio.create_task(guest.until_closed())
    assert await member.next() == Congested(link, is_congested=False)
    member.links.carry_out(HangUp(link))
    await reading


async def test_a_peer_that_never_reads_is_hung_up_on_without_waiting(bench):
    member = await bench.member()
    guest = await bench.guest(member)
    link = await guest.link(member, serves=False)
    member.links.carry_out(Send(link, [bytes(MAX_RECORD_BYTES)] * 2))
    guest.socket.shutdown(socket.SHUT_WR)
    assert [await member.next(), await member.next()] == [Congested(link, True), Unlinked(link)]


@pytest.mark.parametrize(("serves", "size", "count"), [(False, 1, 5000), (True, 1 << 18, 40)])
async def test_a_flood_is_read_no_faster_than_the_session_takes_it(bench, serves, size, count):
    member = await bench.member()
    guest = await bench.guest(member)
    await guest.link(member, serves=serves)
    flooding = asyncio.create_task(guest.send(guest.sealed(*[bytes(size)] * count)))
    await turns(300)
    heard = sum(bool(each.record) for each in member.links.take_news())
    assert 0 < heard <= 0.4 * count
    for _ in range(count - heard):
        assert await member.next_record() == bytes(size)
    await flooding


async def test_hanging_up_tells_only_the_other_end(bench):
    puller, server, pulling, serving = await bench.pair()
    server.links.carry_out(Send(serving, [b"too late"]))
    await asyncio.wait_for(puller.awake.wait(), PATIENCE)
    puller.links.carry_out(HangUp(pulling))
    puller.links.carry_out(Send(pulling, [b"never sent"]))
    assert await server.next() == Unlinked(serving)
    assert not puller.links.take_news()


async def test_a_second_call_replaces_the_first(bench):
    member = await bench.member()
    first, second = await bench.guest(member), await bench.guest(member)
    await first.link(member, serves=False)
    link = await second.link(member, serves=False)
    await first.until_closed()
    await second.send(second.sealed(b"new"))
    assert await member.next() == Heard(link, b"new")


@pytest.mark.parametrize("who", ["caller", "callee", "call"])
async def test_a_link_may_be_ended_at_any_step_of_its_making(bench, who):
    for steps in range(16):
        caller, callee = await bench.member("a"), await bench.member("b")
        link = caller.dial(callee)
        await turns(steps)
        if who == "call":
            caller.links.carry_out(HangUp(link))
        else:
            await (caller if who == "caller" else callee).links.stop()
        ended = callee if who == "callee" else caller
        ended.links.take_news()
        await turns(20)
        assert not ended.links.take_news(), steps
        await bench.stop()


@pytest.mark.parametrize("head_start", range(-6, 7))
async def test_calls_that_cross_leave_one_link(bench, head_start):
    puller, server = await bench.member("a"), await bench.member("b")
    calls = [lambda: puller.dial(server), lambda: server.dial(puller, serves=True)]
    for call in calls[:: 1 if head_start < 0 else -1]:
        call()
        await turns(abs(head_start))
    await turns(50)
    server.links.carry_out(Send(PeerLink(puller.me, serves=True), [b"piece"]))
    link = PeerLink(server.me, serves=False)
    assert [await puller.next(), await puller.next()] == [Linked(link), Heard(link, b"piece")]
