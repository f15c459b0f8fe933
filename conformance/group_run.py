"""The steps of a repair under the feature `groups`, in which the peers play the keepers."""

from collections.abc import Collection, Iterable
from typing import Any

from mergecast.conformance import reference, steps
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import EARLIEST
from mergecast.conformance.peers import ScriptedPeer
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, FeatureAbsentError, blaming
from mergecast.protocol.messages.models import (
    DIRECT,
    GROUPS,
    Accept,
    Direct,
    Hello,
    Moves,
    Progress,
    Role,
)

_DEAR = 2_000_000


class GroupRun:
    """It adds to a `RepairRun` of any kind, so that a case can have pulls or datagrams too."""

    def __init__(self, repair: RepairRun) -> None:
        self.repair, self.harness = repair, repair.harness
        self.everything = range(len(repair.folder.numbering.packets))

    # Announcements

    async def begin(self, has: Collection[int], members: int, *, by_digest: bool = False) -> None:
        options = self.repair.prepare(has, by_digest=by_digest)
        await self.harness.launch(options | {"expect": members})
        await self.require_feature()
        if not by_digest:
            await self.repair.expect_holding("D1", has)

    async def require_feature(self) -> None:
        if GROUPS not in (await self.harness.expect("D1", "a hello", Hello)).features:
            raise FeatureAbsentError

    def announce(
        self,
        id_: str,
        has: Iterable[int],
        incarnation: str = EARLIEST,
        *,
        direct: Direct | None = None,
        **fields: Any,
    ) -> ScriptedPeer:
        """Add or change a peer. The `fields` are those of its `group`, or else of its hello."""
        role = {name: fields.pop(name) for name in Role.model_fields if name in fields}
        terms = {
            "manifest": self.repair.folder.digest,
            "multicast": self.harness.options.get("multicast"),
            "features": (GROUPS, DIRECT) if direct else (GROUPS,),
        }
        peer = self.harness.peers.get(id_) or self.harness.add_peer(id_, [], incarnation)
        peer.hello = reference.hello(has, **terms | fields, group=Role(**role), direct=direct)
        peer.announce()
        return peer

    def announce_keeper(self, id_: str, **fields: Any) -> ScriptedPeer:
        """Its price is high, so a subject that holds anything is a sender."""
        return self.announce(id_, self.everything, keeps=True, cost=_DEAR, **fields)

    async def expect_aside(self, rule: str = "G3") -> Hello:
        hello = await self.harness.expect(rule, "a hello with aside", Hello, lambda h: h.role.aside)
        if (hello.stage, hello.size) != ("ready", len(self.everything)):
            observed = f"{hello.stage}, with {hello.size} packets"
            raise BrokenRuleError("G3", "aside only when ready and whole", observed)
        return hello

    # Views

    async def agree(self, rule: str = "D2", first_seed: int = 0) -> ExpectedNegotiation:
        """With the peers that are there. If the subject is in another view, `rule` is blamed."""
        harness = self.harness
        gone = [id_ for id_, peer in harness.peers.items() if not peer.answers]
        with blaming(rule, instead_of="D2"):
            expected = harness.expected_negotiation(without=gone)
            if harness.id in expected.speakers:
                await self.repair.negotiate(without=gone)
                await self.repair.agree(expected, first_seed)
            else:
                for turn in expected.turns:
                    steps.send_move(harness, expected, turn)
                steps.accept(harness, expected, expected.speakers, first_seed)
            await harness.until(
                "D2",
                f"progress in view {expected.view}",
                lambda: self._has_agreed(expected) or self._words_out_of_turn(expected),
            )
        self.check_silence(expected)
        return expected

    def check_silence(self, expected: ExpectedNegotiation) -> None:
        if words := self._words_out_of_turn(expected):
            raise BrokenRuleError("G5", "its speaker to speak for it", words[0].model_dump_json())

    async def expect_to_stay(self, rule: str, expected: ExpectedNegotiation) -> None:
        """Once it has dealt with all that was sent, it has made no move in a later view."""
        await self.harness.catch_up(rule, expected.view)
        views = [sent.view for sent in self.harness.heard(Moves)]
        if others := set(views[views.index(expected.view) :]) - {expected.view}:
            raise BrokenRuleError(rule, f"view {expected.view} to go on", f"view {min(others)}")

    # The exchange

    def progress(self, expected: ExpectedNegotiation, done: int = 0, **fields: Any) -> Progress:
        """That of a peer which has sent any rows that it has, and has not finished."""
        count = len(expected.generations)
        return Progress(
            view=expected.view,
            generations=count,
            done=done,
            sent=count,
            work=done,
            finished=False,
            **fields,
        )

    def send_rows(self, expected: ExpectedNegotiation, first_seed: int = 0) -> None:
        senders = [id_ for id_ in expected.ids if id_ != self.harness.id]
        self.repair.send(self.repair.rows(expected, senders, first_seed))

    async def expect_dropped(self, rule: str, expected: ExpectedNegotiation, ids: str) -> None:
        """Its list must come to have these members, and never any other."""
        seats = set(map(expected.ids.index, ids))

        def listed() -> set[int] | None:
            said = (p for p in self.harness.heard(Progress) if p.view == expected.view)
            lists = (set(progress.dropped or ()) for progress in said)
            return next((each for each in lists if not each < seats), None)

        wanted = f"progress with dropped {sorted(seats)}"
        if (dropped := await self.harness.until(rule, wanted, listed)) != seats:
            raise BrokenRuleError(rule, wanted, f"dropped {sorted(dropped)}")

    async def expect_to_leave(self) -> None:
        """It has been sent all that it lacks, and the other members say no more."""
        await self.expect_aside()
        await self.harness.expect_result("G3", {"complete": True})
        self.repair.check_copy()

    def _has_agreed(self, expected: ExpectedNegotiation) -> bool:
        return any(progress.view == expected.view for progress in self.harness.heard(Progress))

    def _words_out_of_turn(self, expected: ExpectedNegotiation) -> list[Moves | Accept]:
        if self.harness.id in expected.speakers:
            return []
        words: list[Moves | Accept] = [*self.harness.heard(Moves), *self.harness.heard(Accept)]
        return [each for each in words if each.view == expected.view]
