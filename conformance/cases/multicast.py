"""Datagrams. These cases run only when the user names a group."""

from collections.abc import Iterator
from contextlib import contextmanager

from mergecast.agents.udp import MulticastSocket, joined
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.scene import Scene
from mergecast.conformance.script import Script
from mergecast.conformance.stage import Stage
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.datagrams import Datagram, DatagramCodec
from mergecast.protocol.messages.models import Hello, Nack, Progress, Reception
from mergecast.protocol.multicast.blocks import FIRST_REPAIR, blocks_of, repair_symbols, sources_of

_PIECES = 100  # one generation, and one block of five symbols


class _Air:
    """Seat 0 has every piece and seat 1 none. The subject is in either."""

    def __init__(self, stage: Stage, udp: MulticastSocket) -> None:
        self.stage, self.scene = stage, Scene(stage, _PIECES)
        self._udp, self._codec = udp, DatagramCodec(stage.swarm, None)
        self._heard: list[Datagram] = []
        self._seq = 0
        udp.watch(self._take)

    async def agree(self) -> Script:
        await self.scene.start({"1": range(_PIECES), "2": []})
        announced, group = self.stage.heard(Hello)[-1].multicast, self.stage.options["multicast"]
        if announced != group:
            raise BrokenRuleError("U1", f"a hello with multicast {group}", str(announced))
        script = await self.scene.negotiate()
        await self.scene.agree(script)
        stream = b"".join(row.payload for row in self.scene.rows(script, ["1"]))
        (block,) = blocks_of([len(stream)])
        sources, repairs = sources_of(block, stream), [FIRST_REPAIR, FIRST_REPAIR + 1]
        rows = [*sources, *repair_symbols(sources, repairs)]
        positions = [*range(block.symbols), *repairs]
        self.symbols = {at: row.tobytes() for at, row in zip(positions, rows, strict=True)}
        self._view = bytes.fromhex(script.view)[:8]
        return script

    def send(self, position: int | None, *, lost: bool = False) -> None:
        """A symbol, or a beacon. A forgery for another view goes ahead of each."""
        self._seq += 1
        symbol = b"" if position is None else self.symbols[position]
        right = Datagram(self._view, 0, self._seq, int(self._seq >= 5), 0, position or 0, symbol)
        wrong = right._replace(view=bytes(8), symbol=symbol[::-1])
        self._udp.send([b"garbage", *map(self._codec.encode, [wrong] if lost else [wrong, right])])

    async def expect(self, rule: str, position: int | None) -> Datagram:
        def fits(datagram: Datagram) -> bool:
            is_ours = (datagram.view, datagram.seat, datagram.block) == (self._view, 0, 0)
            if position is None:
                return is_ours and not datagram.symbol and datagram.front == 1
            return is_ours and bool(datagram.symbol) and datagram.position == position

        name = "a beacon after block 0" if position is None else f"symbol {position} of block 0"
        found = await self.stage.until(rule, name, lambda: next(filter(fits, self._heard), None))
        if position is not None and found.symbol != self.symbols[position]:
            raise BrokenRuleError(rule, f"{name} as specified", "other bytes")
        return found

    def _take(self) -> None:
        for payload in self._udp.take():
            try:
                self._heard.append(self._codec.decode(payload))
            except MessageError:
                continue  # other cases share the group
        self.stage.wire.stir()


@contextmanager
def _on_air(stage: Stage) -> Iterator[_Air]:
    assert stage.setup.channel
    stage.options |= {"multicast": str(stage.setup.channel), "interface": stage.setup.interface}
    with joined(stage.setup.channel, stage.setup.interface) as udp:
        yield _Air(stage, udp)


@case("multicast.sends", "U1 U2 U3")
async def sends(stage: Stage) -> None:
    """The agent sends a block, then beacons, and two repair symbols when two are reported lost."""
    with _on_air(stage) as air:
        script = await air.agree()
        for position in range(5):
            await air.expect("U2", position)
        seq = (await air.expect("U2", None)).seq
        lost = Reception(seat=0, seq=seq, received=max(0, seq - 2), blocks=((0, 2),))
        stage.peers["2"].send(Nack(view=script.view, senders=(lost,)))
        for position in (FIRST_REPAIR, FIRST_REPAIR + 1):
            await air.expect("U3", position)
        await air.scene.conclude(script)


@case("multicast.receives", "U4", "2")
async def receives(stage: Stage) -> None:
    """Two symbols are lost, among strays. The agent reports that, and decodes the repairs."""
    with _on_air(stage) as air:
        script = await air.agree()
        for position in range(5):
            air.send(position, lost=position in (1, 4))
        air.send(None)
        wanted = (Reception(seat=0, seq=6, received=4, blocks=((0, 2),)),)
        await stage.expect("U4", f"a nack of {wanted}", Nack, lambda nack: nack.senders == wanted)
        for position in (FIRST_REPAIR, FIRST_REPAIR + 1):
            air.send(position)
        await air.scene.expect_finished(script, "U4")
        await air.scene.conclude(script)


@case("multicast.unheard", "U5", "2")
async def unheard(stage: Stage) -> None:
    """No datagram arrives. The agent says so, and takes the rows on its own topic."""
    with _on_air(stage) as air:
        script = await air.agree()
        air.scene.report(script, done=0)
        await stage.expect("U5", "progress with unheard", Progress, lambda p: p.unheard == (0,))
        air.scene.send(air.scene.rows(script, ["1"]), stage.topics.to(stage.address))
        await air.scene.conclude(script)


@case("multicast.relays", "U6")
async def relays(stage: Stage) -> None:
    """A peer says that the agent's datagrams do not arrive."""
    with _on_air(stage) as air:
        script = await air.agree()
        await air.expect("U2", 0)
        air.scene.report(script, done=0, unheard=(0,))
        await air.scene.expect_frames("U6", air.scene.rows(script, ["1"]))
        await air.scene.conclude(script)
