"""Datagrams. These cases run only when the user names a group."""

from collections.abc import Iterator
from contextlib import contextmanager

from mergecast.agents.udp import MulticastSocket, joined
from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.cases.compression import CompressibleRun
from mergecast.conformance.cases.encryption import altered, encrypt
from mergecast.conformance.cases.groups import CROWD
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.group_run import GroupRun
from mergecast.conformance.harness import Harness
from mergecast.conformance.pull_run import pull_run
from mergecast.conformance.reference import (
    FIRST_REPAIR,
    Datagram,
    DatagramCodec,
)
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError, blaming
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.models import TRAINS, ZSTD, Hello, Nack, Probe, Progress, Reception

_PIECES = 100  # one generation, and one block of five symbols


class _MulticastRun:
    """Seat 0 has every piece and seat 1 none. The subject is in either."""

    def __init__(self, harness: Harness, udp: MulticastSocket, *, encrypted: bool) -> None:
        self.harness, self.repair = harness, RepairRun(harness, _PIECES)
        self._udp, self._encryption = udp, encrypt(harness) if encrypted else None
        self._plain = self._writer = self._reader = DatagramCodec(harness.swarm, None)
        self._payloads: list[bytes] = []
        self._heard: list[Datagram] = []
        self._seq = self._block = 0
        udp.watch(self._take)

    async def agree(self, *features: str) -> ExpectedNegotiation:
        await self.repair.start({"1": range(_PIECES), "2": []}, features=features)
        announced, group = (
            self.harness.heard(Hello)[-1].multicast,
            self.harness.options["multicast"],
        )
        if announced != group:
            raise BrokenRuleError("U1", f"a hello with multicast {group}", str(announced))
        if self._encryption:
            self._writer, self._reader = self._encryption.datagram_codecs()
        expected = await self.repair.negotiate()
        await self.repair.agree(expected)
        self.enter(expected)
        return expected

    def enter(self, expected: ExpectedNegotiation, *, compressed: bool = False) -> None:
        stream = b"".join(row.payload for row in self.repair.rows(expected, ["1"]))
        (block,) = reference.blocks_of([len(stream)])
        if compressed:
            stream = reference.compress(stream)
            self._block, block = reference.compressed_block(0, block, stream)
        self.count = block.symbols
        positions = [*range(block.symbols), FIRST_REPAIR, FIRST_REPAIR + 1]
        self.symbols = {at: reference.symbol(block, stream, at) for at in positions}
        self._view = reference.short_view(expected.view)

    def send(self, position: int | None, *, lost: bool = False) -> None:
        """A symbol, or a beacon. A forgery for another view goes ahead of each."""
        self._seq += 1
        symbol = b"" if position is None else self.symbols[position]
        front, block = int(self._seq >= self.count), self._block if symbol else 0
        right = Datagram(self._view, 0, self._seq, front, block, position or 0, symbol)
        wrong = right._replace(view=bytes(8), symbol=symbol[::-1])
        strays = [b"garbage", self._writer.encode(wrong)]
        if self._encryption:
            strays += [self._plain.encode(right), altered(self._writer.encode(right))]
        self._udp.send(strays if lost else [*strays, self._writer.encode(right)])

    async def expect(self, rule: str, position: int | None) -> Datagram:
        def fits(datagram: Datagram) -> bool:
            is_ours = (datagram.view, datagram.seat, datagram.block) == (self._view, 0, 0)
            if position is None:
                return is_ours and not datagram.symbol and datagram.front == 1
            return is_ours and bool(datagram.symbol) and datagram.position == position

        name = "a beacon after block 0" if position is None else f"symbol {position} of block 0"
        found = await self.harness.until(rule, name, lambda: next(filter(fits, self._heard), None))
        if position is not None and found.symbol != self.symbols[position]:
            raise BrokenRuleError(rule, f"{name} as specified", "other bytes")
        if self._encryption:
            for payload in self._payloads:
                self._encryption.check_datagram(payload)
        return found

    async def expect_train(self, manifest: str) -> None:
        """Its first. The kernel may drop the end of a burst, so half of it is enough."""
        right = reference.train(manifest, 1)

        def heard() -> list[Datagram]:
            return [datagram for datagram in self._heard if datagram.view == right[0].view]

        await self.harness.until("X13", "a train", lambda: len(heard()) >= len(right) // 2)
        for datagram in heard()[: len(right) // 2]:
            if datagram._replace(block=1) not in right or heard()[0].block != 1:
                observed = f"{datagram[:-1]} with {datagram.symbol[:16].hex()}"
                raise BrokenRuleError("X13", f"datagrams like {right[0][:-1]} with zeros", observed)

    def _take(self) -> None:
        self._udp.watch(self._take)
        for payload in self._udp.take().payloads:
            try:
                self._heard.append(self._reader.decode(payload))
                self._payloads.append(payload)
            except MessageError:
                continue  # other cases share the group
        self.harness.wire.wake()


@contextmanager
def _multicast_run(harness: Harness, *, encrypted: bool = False) -> Iterator[_MulticastRun]:
    assert harness.setup.channel
    harness.options |= {
        "multicast": str(harness.setup.channel),
        "interface": harness.setup.interface,
    }
    with joined(harness.setup.channel, harness.setup.interface) as udp:
        yield _MulticastRun(harness, udp, encrypted=encrypted)


@case("multicast.sends", "U1 U2 U3")
async def sends(harness: Harness, *, encrypted: bool = False) -> None:
    """The agent sends a block, then beacons, and two repair symbols when two are reported lost."""
    with _multicast_run(harness, encrypted=encrypted) as multicast:
        expected = await multicast.agree()
        for position in range(5):
            await multicast.expect("U2", position)
        seq = (await multicast.expect("U2", None)).seq
        lost = Reception(seat=0, seq=seq, received=max(0, seq - 2), blocks=((0, 2),))
        harness.peers["2"].send(Nack(view=expected.view, senders=(lost,)))
        for position in (FIRST_REPAIR, FIRST_REPAIR + 1):
            await multicast.expect("U3", position)
        await multicast.repair.conclude(expected)


@case("multicast.receives", "U4", "2")
async def receives(harness: Harness, *, encrypted: bool = False) -> None:
    """Two symbols are lost, among strays. The agent reports that, and decodes the repairs."""
    with _multicast_run(harness, encrypted=encrypted) as multicast:
        expected = await multicast.agree()
        for position in range(5):
            multicast.send(position, lost=position in (1, 4))
        multicast.send(None)
        wanted = (Reception(seat=0, seq=6, received=4, blocks=((0, 2),)),)
        await harness.expect("U4", f"a nack of {wanted}", Nack, lambda nack: nack.senders == wanted)
        for position in (FIRST_REPAIR, FIRST_REPAIR + 1):
            multicast.send(position)
        await multicast.repair.expect_finished(expected, "U4")
        await multicast.repair.conclude(expected)


@case("multicast.zstd", "Z4", "2")
async def receives_compressed(harness: Harness) -> None:
    """A block comes in fewer symbols. One is lost, and the agent asks for just one repair."""
    with _multicast_run(harness) as multicast:
        multicast.repair = CompressibleRun(harness, _PIECES)
        multicast.enter(expected := await multicast.agree(ZSTD), compressed=True)
        for position in range(count := multicast.count):
            multicast.send(position, lost=position == 1)
        multicast.send(None)
        wanted = (Reception(seat=0, seq=count + 1, received=count, blocks=((0, 1),)),)
        await harness.expect("Z4", f"a nack of {wanted}", Nack, lambda nack: nack.senders == wanted)
        multicast.send(FIRST_REPAIR)
        await multicast.repair.expect_finished(expected, "Z4")
        await multicast.repair.conclude(expected)


@case("multicast.encrypted.sends", "E2 E4")
async def sends_encrypted(harness: Harness) -> None:
    """Symbols, beacons and repairs are encrypted, each under a new counter."""
    with blaming("E4", instead_of="U2 U3"):
        await sends(harness, encrypted=True)


@case("multicast.encrypted.receives", "E5", "2")
async def receives_encrypted(harness: Harness) -> None:
    """Plain and altered copies of two lost symbols must not pass for them."""
    with blaming("E5", instead_of="U4"):
        await receives(harness, encrypted=True)


@case("multicast.unheard", "U5", "2")
async def unheard(harness: Harness) -> None:
    """No datagram arrives. The agent says so, and takes the rows on its own topic."""
    with _multicast_run(harness) as multicast:
        expected = await multicast.agree()
        multicast.repair.report(expected, done=0)
        await harness.expect("U5", "progress with unheard", Progress, lambda p: p.unheard == (0,))
        multicast.repair.send(
            multicast.repair.rows(expected, ["1"]), harness.topics.to(harness.address)
        )
        await multicast.repair.conclude(expected)


@case("multicast.relays", "U6")
async def relays(harness: Harness) -> None:
    """A peer says that the agent's datagrams do not arrive."""
    with _multicast_run(harness) as multicast:
        expected = await multicast.agree()
        await multicast.expect("U2", 0)
        multicast.repair.report(expected, done=0, unheard=(0,))
        await multicast.repair.expect_frames("U6", multicast.repair.rows(expected, ["1"]))
        await multicast.repair.conclude(expected)


@case("multicast.trains", "X13")
async def trains(harness: Harness) -> None:
    """The agent has everything, and a peer that pulls has yet to measure the multicast."""
    with _multicast_run(harness) as multicast:
        async with pull_run(harness, 3) as run:
            await run.begin(run.everything)
            run.announce("2", None)
            await multicast.expect_train(run.folder.digest)


@case("multicast.visitor", "Y1")
async def visitor(harness: Harness) -> None:
    """Somebody who has not announced itself asks the agent for trains."""
    with _multicast_run(harness) as multicast:
        run = multicast.repair
        await harness.launch(run.prepare(range(_PIECES)) | {"expect": 2})
        if TRAINS not in (await harness.expect("D1", "a hello", Hello)).features:
            raise FeatureAbsentError
        request = Probe(view=None, ask=(harness.id,), trains=harness.setup.interface)
        harness.add_peer("visitor", []).send(request)
        with blaming("Y1", instead_of="X13"):
            await multicast.expect_train(run.folder.digest)


@case("multicast.groups.nack", "G11", "2")
async def reports_nacks(harness: Harness) -> None:
    """The agent is a listener in a crowd, and loses a symbol."""
    with _multicast_run(harness) as multicast:
        group = GroupRun(multicast.repair)
        await group.begin([], members=len(CROWD))
        for id_ in CROWD.replace(harness.id, ""):
            group.announce(id_, group.everything if id_ == "1" else [])
        multicast.enter(await group.agree("G5"))
        for position in range(5):
            multicast.send(position, lost=position == 1)
        if await harness.expect("U4", "a nack", Nack) not in harness.wire.reports:
            raise BrokenRuleError("G11", "a nack as a report", "one on its own topic")
