"""The steps of direct pulls. Every link is on loopback, whatever the subject announces."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from mergecast.conformance import reference
from mergecast.conformance.harness import Harness
from mergecast.conformance.links import ScriptedLink, Streams
from mergecast.conformance.peers import ScriptedPeer
from mergecast.conformance.reference import Credentials, RecordKind, records
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError
from mergecast.protocol.limits import MAX_REQUESTED
from mergecast.protocol.messages.models import DIRECT, Direct, Hello

_Found = TypeVar("_Found")

LOOPBACK = "127.0.0.1"


class PullRun(RepairRun):
    """One peer at most has a port, so every call that comes is for that one."""

    def __init__(self, harness: Harness, pieces: int, small_files: int, key: bytes | None) -> None:
        super().__init__(harness, pieces, small_files)
        self.credentials = Credentials(harness.swarm, self.folder.digest, key)
        numbering = self.folder.numbering
        self.everything = numbering.announced(numbering.pieces_in(range(len(numbering.packets))))
        self.port = 0
        self.features: tuple[str, ...] = (DIRECT,)
        """The peers'."""
        self.calls: list[Streams] = []
        """Those of the subject that no peer has taken yet."""
        self._links: list[ScriptedLink] = []

    # Announcements

    async def begin(self, has: Collection[int], members: int = 2) -> None:
        harness, options = self.harness, self.prepare(has) | {"expect": members}
        await harness.launch(options | {"via": "direct"})
        try:
            hello = await harness.expect("D1", "a hello", Hello)
        except BrokenRuleError:
            if not harness.subject or harness.subject.exit_code is None or harness.wire.heard:
                raise
            await harness.launch(options)  # A program without the feature need not know --via.
            hello = await harness.expect("D1", "a hello", Hello)
        if DIRECT not in hello.features:
            raise FeatureAbsentError
        if not hello.direct:
            raise BrokenRuleError("X1", "a hello with the field direct", "none")
        await self.expect_holding("D1", has)

    def announce(
        self, id_: str, has: Iterable[int] | None, *, listens: bool = False, **offer: Any
    ) -> ScriptedPeer:
        """With no has-set, the peer pulls."""
        terms: dict[str, Any] = {"manifest": self.folder.digest, "features": self.features}
        terms["multicast"] = self.harness.options.get("multicast")
        if listens:
            offer |= {"hosts": (LOOPBACK,), "port": self.port}
        if has is None:
            terms["stage"] = "hashing"
            offer |= {"pulling": True, "lacks": len(self.everything)}
        peer = self.harness.peers.get(id_) or self.harness.add_peer(id_, [])
        peer.hello = reference.hello(has or [], **terms, direct=Direct(**offer))
        peer.announce()
        return peer

    async def expect_pulling(self) -> Hello:
        hello = await self.harness.expect(
            "C4", "a hello that says pulling", Hello, lambda h: bool(h.direct and h.direct.pulling)
        )
        if (hello.stage, hello.size) != ("hashing", 0):
            observed = f"{hello.stage}, with {hello.size} packets"
            raise BrokenRuleError("X1", "hashing, with an empty has-set", observed)
        return hello

    async def expect_ready(self, packets: Collection[int], rule: str = "X3") -> None:
        """After it has pulled."""
        since = self.harness.wire.heard.index(await self.expect_pulling())
        hello = await self.harness.expect(
            "X3", "a hello that says ready", Hello, lambda h: h.stage == "ready", since
        )
        if (announced := reference.packets_of(hello)) != sorted(packets):
            raise BrokenRuleError(rule, f"ready with {sorted(packets)}", f"ready with {announced}")

    # Opening links

    async def connect(self, credentials: Credentials | None = None) -> ScriptedLink:
        """Nothing is sent yet."""
        offer = self.harness.heard(Hello)[-1].direct
        if not (offer and offer.port):
            raise BrokenRuleError("C4", "a port", "none")
        try:
            streams = await asyncio.open_connection(LOOPBACK, offer.port)
        except OSError as error:
            raise BrokenRuleError("C4", f"a listener on port {offer.port}", str(error)) from None
        link = ScriptedLink(
            self.harness, streams, credentials or self.credentials, self.harness.address
        )
        self._links.append(link)
        return link

    async def dial(self, peer: ScriptedPeer, *, serves: bool = False) -> ScriptedLink:
        link = await self.connect()
        await link.greet()
        link.send(records.intro(peer.address, serves=serves))
        return link

    async def answer_call(self, rule: str, peer: ScriptedPeer, *, serves: bool) -> ScriptedLink:
        await self.harness.until(rule, "a call", lambda: self.calls)
        self._links.append(
            link := ScriptedLink(self.harness, self.calls.pop(0), self.credentials, peer.address)
        )
        await link.greet()
        first = (await self.on(link, "X4", "an intro", lambda: link.records))[0]
        if first != (wanted := records.intro(self.harness.address, serves=not serves)):
            raise BrokenRuleError("X4", f"the intro {wanted.hex()}", first.hex()[:200])
        return link

    def close(self) -> None:
        for link in self._links:
            link.close()
        for _, writer in self.calls:
            writer.transport.abort()

    async def on(
        self, link: ScriptedLink, rule: str, expected: str, condition: Callable[[], _Found | None]
    ) -> _Found:
        """Wait for something that cannot happen once the link has closed."""
        await self.harness.until(rule, expected, lambda: condition() or link.is_closed)
        if found := condition():
            return found
        raise BrokenRuleError(rule, expected, "it closed the link")

    # The subject serves

    async def expect_offer(self, link: ScriptedLink, packets: Collection[int]) -> None:
        """Its first record must have all that it holds."""
        kinds = RecordKind.HOLDS, RecordKind.GAINED
        await self.on(link, "X7", "its holdings", lambda: any(r[0] in kinds for r in link.records))
        if (told := sorted(set(link.named_in(*kinds)))) != sorted(packets):
            raise BrokenRuleError("X7", f"an offer of {sorted(packets)}", f"one of {told}")

    async def pull(
        self, link: ScriptedLink, held: Collection[int], lacked: Collection[int] = ()
    ) -> None:
        def answers() -> list[int]:
            return link.named_in(RecordKind.PIECE, RecordKind.REFUSED)

        link.send(records.listing(RecordKind.REQUEST, asked := [*held, *lacked]))
        await self.on(link, "X8", f"answers for {asked}", lambda: len(answers()) >= len(asked))
        if sorted(answers()) != sorted(asked):
            raise BrokenRuleError("X8", f"one answer each for {asked}", f"answers for {answers()}")
        for packet in held:
            if records.piece(packet, self.folder.packet(packet)) not in link.records:
                raise BrokenRuleError(
                    "X8", f"packet {packet} as it is", "other bytes, or a refusal"
                )
        if sent := set(lacked).intersection(link.named_in(RecordKind.PIECE)):
            raise BrokenRuleError("X8", f"a refusal of {sorted(sent)}", "a piece")

    # The subject pulls

    async def requests(
        self, link: ScriptedLink, offered: Collection[int], answered: int = 0
    ) -> list[int]:
        """Wait for those that follow the `answered` first."""

        def waiting() -> list[int]:
            return link.named_in(RecordKind.REQUEST)[answered:]

        asked = await self.on(link, "C4", "a request", waiting)
        if unoffered := sorted(set(asked).difference(offered)):
            raise BrokenRuleError("X9", "requests for what is on offer", f"one for {unoffered}")
        if len(asked) > MAX_REQUESTED:
            raise BrokenRuleError("X9", f"at most {MAX_REQUESTED} unanswered", str(len(asked)))
        return asked

    def give(self, link: ScriptedLink, packets: Iterable[int]) -> None:
        link.send(*(records.piece(packet, self.folder.packet(packet)) for packet in packets))

    async def serve(self, link: ScriptedLink, packets: Collection[int], answered: int = 0) -> None:
        """Until the subject has asked for each of these, and been given it."""
        while not set(packets) <= set(link.named_in(RecordKind.REQUEST)[:answered]):
            self.give(link, asked := await self.requests(link, packets, answered))
            answered += len(asked)


@asynccontextmanager
async def pull_run(
    harness: Harness,
    pieces: int,
    small_files: int = 0,
    key: bytes | None = None,
    kind: type[PullRun] = PullRun,
) -> AsyncIterator[PullRun]:
    def on_call(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        run.calls.append((reader, writer))
        harness.wire.wake()

    run = kind(harness, pieces, small_files, key)
    server = await asyncio.start_server(on_call, LOOPBACK, 0)
    run.port = server.sockets[0].getsockname()[1]
    try:
        yield run
    finally:
        server.close()
        run.close()
