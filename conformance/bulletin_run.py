"""Taking a follower through a publication. The suite plays the publisher and all other members."""

import json
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from mergecast.agents import describe, repair
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.broker.tasks import in_background
from mergecast.conformance.harness import Harness
from mergecast.conformance.reference import Cipher
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.tap import Published, Tap
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.versions import notes
from mergecast.protocol.versions.heads import KEY_BYTES, Head, Signer
from mergecast.protocol.versions.notes import Card, Note

_Kind = TypeVar("_Kind", bound=Note)

PUBLISHER, OTHER = "1" * 24, "2" * 24
"""Two runs that the suite speaks for."""


class BulletinRun:
    def __init__(self, harness: Harness) -> None:
        self.signer = Signer(secrets.token_bytes(KEY_BYTES))
        self.ticket = Ticket(Secret(), self.signer.public_key)
        self.folder = Path(harness.scratch.name, "copy")
        self.heard: list[tuple[str, Note]] = []
        """From the subject's latest run, each with its topic."""
        self.swarms: set[str] = set()
        """The others in which it has spoken."""
        self._harness, self._secret = harness, self.ticket.secret
        self._topics = Topics(self._secret.swarm)
        self._cipher = Cipher(self._secret.key, self._secret.swarm, Address("suite", ""))
        self._seq, self._strangers = 0, 0
        self._sources: dict[str, Path] = {}
        self._inboxes: set[str] = set()
        harness.tap = Tap(harness.setup.broker, self._from_subject)
        harness.wire.legible = self._legible

    @property
    def run(self) -> str:
        return self.heard[0][1].run

    def inbox(self, run: str) -> str:
        return self._topics.to(Address("member", run))

    def version(self, number: int, files: dict[str, bytes], time: int = 1_700_000_000) -> Head:
        (source := Path(self._harness.scratch.name, f"source-{len(self._sources)}")).mkdir()
        for name, content in files.items():
            (source / name).write_bytes(content)
        self._sources[digest := describe(source, version=2).digest] = source
        return self.signer.head(number, time, digest)

    async def start(self) -> Card:
        """Again, if it has run before."""
        arguments = [self.ticket.text, str(self.folder), "--follow", "--id", self._harness.id]
        await self._harness.run([*self._harness.setup.follower, *arguments], {})
        self.heard.clear()
        card = await self.expect("B1", "a card", Card)
        if not (card.new and card.stays and card.entry and card.entry.name == self._harness.id):
            raise BrokenRuleError("B1", "`new`, `stays` and its name", card.model_dump_json())
        return card

    def send(self, run: str, kind: str, *, to: str | None = None, **fields: Any) -> None:
        self._seq += 1
        self._inboxes.add(self.inbox(run))
        note = notes.NOTE.validate_python(
            {"v": 1, "seq": self._seq, "run": run, "type": kind, **fields}
        )
        topic = self.inbox(to) if to else self._topics.of(Address("member", run))
        self._harness.publish(
            f"peer {run[0]}", topic, self._cipher.close(topic, notes.encode(note))
        )

    def hold(self, run: str, head: Head) -> None:
        entry = notes.RegisterEntry(name=f"peer {run[0]}", time=self._seq + 1).holding(head, (), ())
        self.send(run, "card", entry=entry, stays=True, head=head)

    async def expect(
        self,
        rule: str,
        expected: str,
        kind: type[_Kind],
        fits: Callable[[_Kind], object] = bool,
        to: str = "",
    ) -> _Kind:
        def found() -> _Kind | None:
            alike = (note for topic, note in self.heard if not to or topic == self.inbox(to))
            return next((note for note in alike if isinstance(note, kind) and fits(note)), None)

        return await self._harness.until(rule, expected, found)

    async def latest_card(self, rule: str) -> Card:
        """It comes after all that was sent has been dealt with."""
        for _ in range(2):  # It may answer the first before acting on what came just ahead of it.
            self._strangers += 1
            self.send(stranger := f"{self._strangers:024x}", "card", new=True)
            card = await self.expect(rule, "an answer to a new card", Card, to=stranger)
            self.send(stranger, "farewell")
        return card

    async def expect_head(self, rule: str, head: Head | None) -> None:
        if (found := (await self.latest_card(rule)).head) != head:
            raise BrokenRuleError(rule, f"the head {head!r}", repr(found))

    async def apply(self, head: Head) -> None:
        async with self.agent(head.manifest, self._sources[head.manifest], stay=lambda _: None):
            self.hold(PUBLISHER, head)

            def has_it(card: Card) -> bool:
                entry = card.entry
                return bool(entry and entry.manifest == head.manifest and card.activity == "idle")

            card = await self.expect("B5", f"a card with version {head.version}", Card, has_it)
        if not (card.entry and card.entry.version == head.version):
            raise BrokenRuleError("B5", f"version {head.version}", card.model_dump_json())
        self.check_copy("B5", head, self.folder)

    async def fetch(self, rule: str, head: Head) -> None:
        """From the subject, as nobody else serves it."""
        copy, results = Path(self._harness.scratch.name, "fetched"), list[object]()

        def on_result(result: object) -> None:
            results.append(result)
            self._harness.wire.wake()

        async with self.agent(head.manifest, copy, stay=on_result):
            await self._harness.until(rule, f"it to serve version {head.version}", lambda: results)
        self.check_copy(rule, head, copy)

    @asynccontextmanager
    async def agent(self, digest: str, folder: Path, **options: Any) -> AsyncIterator[None]:
        async def run() -> None:
            source, swarm = self._sources[digest], self._secret.swarm_for(digest)
            options.update(swarm=swarm, id="suite", expect=2, key=self._secret.key, encrypt=True)
            manifest = describe(source, version=2)
            await repair(self._harness.setup.broker, manifest=manifest, folder=folder, **options)

        async with in_background(run()):
            yield

    def check_copy(self, rule: str, head: Head, folder: Path) -> None:
        wanted, found = (_files_in(each) for each in (self._sources[head.manifest], folder))
        if wanted != {name: content for name, content in found.items() if name != "own"}:
            raise BrokenRuleError(rule, f"the files {wanted}", str(found)[:2000])

    def results(self) -> list[Any]:
        """What it has printed. That ends it."""
        assert self._harness.subject
        with suppress(ValueError, RecursionError):
            return [json.loads(line) for line in self._harness.subject.stop()[0].splitlines()]
        return []

    def _is_for_nobody(self, topic: str) -> bool:
        """A program may try the broker by sending to a made-up run."""
        return topic.startswith(self.inbox("")) and topic not in self._inboxes

    def _legible(self, topic: str, payload: bytes) -> bytes:
        with suppress(MessageError):
            return self._cipher.open(topic, payload)
        return payload

    def _from_subject(self, published: Published) -> None:
        topic, payload, wire = published.topic, published.payload, self._harness.wire
        if (swarm := "".join(topic.split("/")[2:3])) != self._secret.swarm:
            self.swarms.add(swarm)
        elif payload and not self._is_for_nobody(topic):
            wire.record("subject", topic, payload)
            try:
                note = notes.decode(self._cipher.open(topic, payload))
                last = self.heard[-1][1] if self.heard else None
                if published.retain or (last and last.run == note.run and note.seq <= last.seq):
                    raise MessageError("retained, or not with a new seq")
                self.heard.append((topic, note))
            except MessageError as error:
                wire.fail(
                    BrokenRuleError("B1", "an encrypted note that fits its schema", str(error))
                )
        wire.wake()


def _files_in(folder: Path) -> dict[str, bytes]:
    return {each.name: each.read_bytes() for each in folder.glob("*") if each.is_file()}
