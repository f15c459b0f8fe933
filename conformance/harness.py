"""What a case works with: the subject, its peers, and ways to say what must happen next."""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import TypeVar
from urllib.parse import quote

from mergecast.broker import BrokerAddress, BrokerError
from mergecast.broker.connection import Connection, connect
from mergecast.conformance import reference
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.peers import ScriptedPeer
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.subject import Subject
from mergecast.conformance.tap import Published, Tap
from mergecast.conformance.wire import Fields, WireCheck
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.messages.models import SPARSE, Hello, Message, Probe
from mergecast.protocol.messages.topics import Address, Topics

_Found = TypeVar("_Found")
_Kind = TypeVar("_Kind", bound=Message)

EARLIEST, LATEST = "0" * 24, "f" * 24
"""Incarnations before and after any that the subject can have."""


@dataclass(frozen=True)
class Setup:
    command: Sequence[str]
    broker: BrokerAddress
    timeout: float
    """Seconds to wait for each thing that the subject has to do."""
    channel: Channel | None = None
    interface: str = "127.0.0.1"
    follower: Sequence[str] = ()
    """The program for the cases about versions."""


class Harness:
    def __init__(self, setup: Setup, subject_id: str) -> None:
        self.swarm = f"conformance-{secrets.token_hex(6)}"
        self.topics = Topics(self.swarm)
        self.id = subject_id
        self.wire = WireCheck(self.topics, subject_id)
        self.tap = Tap(setup.broker, self._from_subject)
        self.peers: dict[str, ScriptedPeer] = {}
        self.subject: Subject | None = None
        self.options: dict[str, object] = {}
        self.numbering: reference.PacketNumbering | None = None
        """Set by cases that move data."""
        self.setup = setup
        self._outbox: asyncio.Queue[tuple[str, bytes, bool]] = asyncio.Queue()
        self._retained: set[str] = set()
        self.scratch = TemporaryDirectory(prefix="mergecast-conformance-")

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with connect(self.setup.broker, lambda *_: None) as connection:
            sender = asyncio.create_task(self._send_queued(connection))
            try:
                yield
            finally:
                sender.cancel()
                if self.subject:
                    self.subject.stop()
                self.scratch.cleanup()
                self.tap.close()
                with suppress(BrokerError):
                    for topic in self._retained:
                        await connection.publish(topic, b"", retain=True)
            if sender.done() and not sender.cancelled():
                sender.result()

    # Setting up

    def add_peer(
        self, id_: str, has: Iterable[int], incarnation: str = EARLIEST, **fields: object
    ) -> ScriptedPeer:
        address = Address(id_, incarnation)
        hello = reference.hello(has, **fields)
        self.wire.inboxes.add(self.topics.to(address))
        topics = self.topics.of(address), self.topics.reports_of(address)
        self.peers[id_] = ScriptedPeer(address, hello, *topics, self._from_peer)
        return self.peers[id_]

    async def start(
        self, holdings: Mapping[str, Sequence[int]], *, absent: Iterable[str] = (), **options: float
    ) -> None:
        """Start the subject, check its announcement, and announce its peers but the absent."""
        has = holdings[self.id]
        await self.launch({"has": ",".join(map(str, has)), "expect": len(holdings), **options})
        hello = await self.expect("V1", "a hello", Hello)
        if (announced := reference.packets_of(hello)) != sorted(has):
            raise BrokenRuleError("V1", f"packets {list(has)}", f"packets {announced}")
        for id_, packets in holdings.items():
            if id_ != self.id:
                peer = self.add_peer(id_, packets)
                if id_ not in absent:
                    peer.announce()

    async def launch(self, options: Mapping[str, object]) -> None:
        given = {"swarm": self.swarm, "id": self.id, "timeout": 120, "peer_timeout": 60}
        await self.run(self.setup.command, {**given, **self.options, **options})

    async def run(self, command: Sequence[str], options: Mapping[str, object]) -> None:
        await self._outbox.join()  # so that what a case has left for it to find is there
        if self.subject:  # It has exited, and gets another try.
            self.subject.stop()
            self.subject.close()
            self.tap.close()
        broker, login = self.setup.broker, ""
        if broker.username:
            login = f"{quote(broker.username, '')}:{quote(broker.password or '', '')}@"
        url = f"mqtt://{login}127.0.0.1:{await self.tap.open()}"
        words = [*command]
        for name, value in {"broker": url, **options}.items():
            flag = f"--{name.replace('_', '-')}"
            words += [flag] if value is True else [flag, str(value)]
        self.subject = Subject([*words, "--json"], self.wire.wake)

    @property
    def address(self) -> Address:
        assert self.wire.subject, "the subject has announced itself"
        return self.wire.subject

    def expected_negotiation(self, *, without: Iterable[str] = ()) -> ExpectedNegotiation:
        """For the view of the subject, as last announced, and its peers."""
        members = {
            peer.address: peer.hello for id_, peer in self.peers.items() if id_ not in without
        }
        members[self.address] = self.heard(Hello)[-1]
        if not (numbering := self.numbering):
            return ExpectedNegotiation.of(members)
        if all(SPARSE in hello.features for hello in members.values()):
            return ExpectedNegotiation.sparse(members, numbering)
        return ExpectedNegotiation.of(members, numbering.deal, numbering)

    # Expectations

    def heard(self, kind: type[_Kind], since: int = 0) -> list[_Kind]:
        return [message for message in self.wire.heard[since:] if isinstance(message, kind)]

    async def until(
        self, rule: str, expected: str, condition: Callable[[], _Found | None]
    ) -> _Found:
        subject = self.subject
        assert subject
        await self.wire.wait(
            lambda: condition() or subject.exit_code is not None, self.setup.timeout
        )
        if subject.exit_code is not None:
            await self.tap.drain()
        if found := await self.wire.wait(condition, 0):
            return found
        if subject.exit_code is None:
            raise BrokenRuleError(
                rule, expected, f"nothing of the kind in {self.setup.timeout:g} s"
            )
        raise BrokenRuleError(rule, expected, f"the program exited with {subject.exit_code}")

    async def expect(
        self,
        rule: str,
        expected: str,
        kind: type[_Kind],
        fits: Callable[[_Kind], bool] = lambda _: True,
        since: int = 0,
    ) -> _Kind:
        """Wait for a message from the subject."""
        return await self.until(
            rule, expected, lambda: next(filter(fits, self.heard(kind, since)), None)
        )

    async def catch_up(self, rule: str, view: str | None = None) -> None:
        """Return once the subject has dealt with all that was sent, which its answers show."""
        asker = next(peer for peer in self.peers.values() if peer.answers)
        for _ in range(2):  # it may answer the first before acting on what came just ahead of it
            since = len(self.wire.heard)
            asker.send(Probe(view=view, ask=(self.id,)))
            await self.expect(rule, "it to be there still, and answer a probe", Hello, since=since)

    async def expect_exit(self, rule: str, code: int) -> str:
        """Wait for the subject's end, and return its standard output."""
        subject = self.subject
        assert subject
        await self.until(rule, f"exit code {code}", lambda: subject.exit_code is not None)
        if subject.exit_code != code:
            raise BrokenRuleError(rule, f"exit code {code}", f"exit code {subject.exit_code}")
        if self.address not in self.wire.withdrawn:
            raise BrokenRuleError("T4", "a withdrawal before leaving", "none")
        return subject.stop()[0]

    async def expect_result(self, rule: str, wanted: Fields, code: int = 0) -> None:
        output = await self.expect_exit(rule, code)
        try:
            result = json.loads(output)
            observed = {name: result[name] for name in wanted}
        except (ValueError, KeyError, TypeError, RecursionError):
            raise BrokenRuleError(
                "C1", f"a JSON object with {wanted}", repr(output[:200])
            ) from None
        if observed != wanted:
            raise BrokenRuleError("C1", json.dumps(wanted), json.dumps(observed)[:2000])

    # Plumbing

    def publish(
        self, sender: str, topic: str, payload: bytes, retain: bool = False, *, sealed: bool = True
    ) -> None:
        if payload and sealed:
            payload = self.wire.seal.close(topic, payload)
        self.wire.record(sender, topic, payload)
        self._outbox.put_nowait((topic, payload, retain))
        if retain:
            self._retained.add(topic)

    def _from_peer(self, peer: ScriptedPeer, topic: str, payload: bytes, retain: bool) -> None:
        self.publish(f"peer {peer.address.id}", topic, payload, retain)

    def _from_subject(self, published: Published) -> None:
        known = len(self.wire.heard)
        self.wire.from_subject(published)
        for probe in self.heard(Probe, known):
            for peer in self.peers.values():
                peer.hear(probe)

    async def _send_queued(self, connection: Connection) -> None:
        while True:
            message = await self._outbox.get()
            try:
                await connection.publish(*message)
            finally:
                self._outbox.task_done()
