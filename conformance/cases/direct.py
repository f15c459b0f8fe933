"""The feature `direct`: members pull packets from each other, over links on loopback."""

import time

from mergecast.conformance import reference, steps
from mergecast.conformance.cases import keys
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.harness import LATEST, Harness
from mergecast.conformance.links import ScriptedLink
from mergecast.conformance.peers import ScriptedPeer
from mergecast.conformance.pull_run import PullRun, pull_run
from mergecast.conformance.reference import RecordKind, records
from mergecast.conformance.rules import BrokenRuleError, blaming
from mergecast.protocol.limits import MAX_SHORT_RECORD_BYTES
from mergecast.protocol.messages.models import Commit, Hello, Probe
from mergecast.protocol.messages.topics import Address

_UNKNOWN_RECORDS = b"\0", b"\x70 from a later release", b"\xff" * MAX_SHORT_RECORD_BYTES


async def serving(run: PullRun) -> ScriptedPeer:
    """The subject has everything, and knows of a peer that pulls."""
    await run.begin(run.everything)
    peer = run.announce("2", None)
    await run.harness.catch_up("L1")
    return peer


async def pulling(run: PullRun) -> ScriptedLink:
    """The subject has packet 0, and has dialed a peer that has everything."""
    await run.begin([0])
    peer = run.announce("2", run.everything, listens=True)
    await run.expect_pulling()
    return await run.answer_call("C4", peer, serves=True)


@case("repair.direct.serves", "X4 X7 X8 C4")
async def serves(harness: Harness) -> None:
    """A peer asks for a piece, a short one, a pack, a single, and a packet that does not exist."""
    async with pull_run(harness, 5, small_files=2) as run:
        link = await run.dial(await serving(run))
        await run.expect_offer(link, run.everything)
        await run.pull(link, [1, 4, 5, 7], lacked=[8])


@case("repair.direct.with-key", "X4 X5")
async def with_key(harness: Harness) -> None:
    """The swarm's key goes into the link's keys, and a peer without it gets nothing."""
    keys.use_key(harness)
    async with pull_run(harness, 3, key=keys.KEY) as run:
        peer = await serving(run)
        with blaming("X4", instead_of="X7"):
            await run.expect_offer(link := await run.dial(peer), run.everything)
        await run.pull(link, [2])
        link = await run.connect(run.credentials._replace(key=None))
        await link.greet()
        link.send(records.intro(peer.address, serves=False))
        await _expect_closed(run, link, "an intro without the key")


async def _expect_closed(run: PullRun, link: ScriptedLink, cause: str, known: int = 0) -> None:
    expected = f"the link to close after {cause}"
    await run.harness.until("X5", expected, lambda: link.is_closed or link.records[known:])
    if link.records[known:]:
        raise BrokenRuleError("X5", expected, f"the record {link.records[known].hex()[:200]}")


@case("repair.direct.strangers", "X5")
async def strangers(harness: Harness) -> None:
    """Links start with a wrong greeting, a key of zeros, another manifest, or a wrong intro."""
    async with pull_run(harness, 3) as run:
        peer = await serving(run)
        for cause, greeting in (
            ("a wrong greeting", b"mcd2" + bytes(range(32))),
            ("a key of zeros", b"mcd1" + bytes(32)),
        ):
            (link := await run.connect()).send_bytes(greeting)
            await _expect_closed(run, link, cause)
        right, intro = run.credentials, records.intro(peer.address, serves=False)
        for cause, credentials, first in (
            ("an intro for another manifest", right._replace(manifest="0" * 64), intro),
            ("a stranger's intro", right, records.intro(Address("2", LATEST), serves=False)),
            ("a record that is no intro", right, b"\x07" + intro[1:]),
        ):
            await (link := await run.connect(credentials)).greet()
            link.send(first)
            await _expect_closed(run, link, cause)
        await run.expect_offer(await run.dial(peer), run.everything)


@case("repair.direct.bad-records", "X5")
async def bad_records(harness: Harness) -> None:
    """Records are too long, empty, cut off, out of range or altered. Each ends its link."""
    async with pull_run(harness, 3) as run:
        peer, request = await serving(run), records.listing(RecordKind.REQUEST, [1])
        for cause, record in {
            "a record over the limit": b"\x07" * (MAX_SHORT_RECORD_BYTES + 1),
            "an empty record": b"",
            "a request that is cut off": request[:-1],
            "a packet number over the limit": records.listing(RecordKind.REQUEST, [1 << 18]),
            "an altered record": None,
        }.items():
            await run.expect_offer(link := await run.dial(peer), run.everything)
            known = len(link.records)
            if record is None:
                sealed = link.sealed(request)
                link.send_bytes(sealed[:-1] + bytes([sealed[-1] ^ 1]))
            else:
                link.send(record)
            link.send(request)  # An answer to it shows at once that the link lives on.
            await _expect_closed(run, link, cause, known)


@case("repair.direct.calls-back", "X12")
async def calls_back(harness: Harness) -> None:
    """A peer cannot reach the agent, which dials it and serves."""
    async with pull_run(harness, 3) as run:
        await run.begin(run.everything)
        peer = run.announce("2", None, listens=True, unreached=(harness.id,))
        link = await run.answer_call("X12", peer, serves=False)
        await run.expect_offer(link, run.everything)
        await run.pull(link, run.everything)


@case("repair.direct.pulls", "X1 X3 X4 X9 C4")
async def pulls(harness: Harness) -> None:
    """The agent pulls 299 packets, of which the last come on offer late, and then concludes."""
    async with pull_run(harness, 300) as run:
        link = await pulling(run)
        link.send(reference.holds(run.everything[:290]))
        await run.requests(link, run.everything[:290])
        await harness.catch_up("L1")
        asked, before = await run.requests(link, run.everything[:290]), harness.heard(Hello)[-1]
        run.give(link, asked[:1])
        await _expect_progress(harness, before.hashed)
        link.send(records.listing(RecordKind.GAINED, run.everything[290:]))
        await run.serve(link, run.everything[1:], answered=1)
        await run.expect_ready(run.everything)
        expected = await run.negotiate()
        await run.agree(expected)
        await run.conclude(expected)


async def _expect_progress(harness: Harness, before: int) -> None:
    """Probes spare the wait for its next announcement."""
    deadline = time.monotonic() + harness.setup.timeout
    while harness.heard(Hello)[-1].hashed <= before:
        if time.monotonic() > deadline:
            raise BrokenRuleError("X1", f"hashed to rise above {before}", "no rise")
        since = len(harness.wire.heard)
        harness.peers["2"].send(Probe(view=None, ask=(harness.id,)))
        await harness.expect("L1", "an answer to a probe", Hello, since=since)


@case("repair.direct.unreached", "X11")
async def unreached(harness: Harness) -> None:
    """The holder has no port. The agent says so, and pulls on the link that the holder opens."""
    async with pull_run(harness, 3) as run:
        await run.begin([0])
        peer = run.announce("2", run.everything)
        await harness.expect(
            "X11",
            "a hello that lists 2 in unreached",
            Hello,
            lambda hello: bool(hello.direct and "2" in hello.direct.unreached),
        )
        (link := await run.dial(peer, serves=True)).send(reference.holds(run.everything))
        with blaming("X11", instead_of="C4"):
            await run.serve(link, [1, 2])
        await run.expect_ready(run.everything)


@case("repair.direct.passes-on", "X7 X8")
async def passes_on(harness: Harness, strays: tuple[bytes, ...] = ()) -> None:
    """While the agent pulls, it tells another member what it gains, and serves that."""
    async with pull_run(harness, 3) as run:
        source = await pulling(run)
        source.send(*strays, reference.holds(run.everything))
        first, *_ = await run.requests(source, run.everything)
        peer = run.announce("3", None)
        await harness.catch_up("L1")
        await run.expect_offer(link := await run.dial(peer), [0])
        link.send(*strays)
        run.give(source, [first])
        kinds = RecordKind.HOLDS, RecordKind.GAINED
        await run.on(link, "X7", f"news of packet {first}", lambda: first in link.named_in(*kinds))
        await run.pull(link, [0, first], lacked={1, 2} - {first})


@case("repair.direct.unknown-records", "X6")
async def unknown_records(harness: Harness) -> None:
    """Records of unknown kinds come first, on a link that the agent pulls on and one it serves."""
    with blaming("X6", instead_of="X7 X8 C4"):
        await passes_on(harness, _UNKNOWN_RECORDS)


@case("repair.direct.wrong-piece", "X10 X3")
async def wrong_piece(harness: Harness) -> None:
    """The only holder sends a wrong piece. The agent drops it, and has gained nothing."""
    async with pull_run(harness, 3) as run:
        link = await pulling(run)
        link.send(reference.holds(run.everything))
        first, *_ = await run.requests(link, run.everything)
        link.send(records.piece(first, wrong := run.folder.packet(first)[::-1]))

        def asks_again() -> bool:
            return bool(run.calls) or link.named_in(RecordKind.REQUEST).count(first) > 1

        def is_ready() -> bool:
            return harness.heard(Hello)[-1].stage == "ready"

        await harness.until("X10", "the link to close", lambda: link.is_closed or asks_again())
        await harness.until("X3", "it to stop pulling", lambda: is_ready() or asks_again())
        if asks_again():
            raise BrokenRuleError("X10", "no more pulls from that member", "another")
        await run.expect_ready([0], "X10")
        if any(wrong in path.read_bytes() for path in run.copy.glob("*.bin")):
            raise BrokenRuleError("X10", "the wrong piece to be dropped", "it is in the folder")


@case("repair.direct.last-resort", "X3")
async def last_resort(harness: Harness) -> None:
    """The holder sends one packet and refuses the others, which a view's plan then brings."""
    async with pull_run(harness, 4) as run:
        link, answered = await pulling(run), 0
        link.send(reference.holds(run.everything))
        while answered < 3:
            asked = await run.requests(link, run.everything, answered)
            run.give(link, {2}.intersection(asked))
            link.send(records.listing(RecordKind.REFUSED, [p for p in asked if p != 2]))
            answered += len(asked)
        await run.expect_ready([0, 2])
        expected = await run.negotiate()
        await run.agree(expected)
        run.send(run.rows(expected, ["2"]))
        await run.conclude(expected)


@case("repair.direct.waits", "X2")
async def waits(harness: Harness) -> None:
    """A member goes from ready back to pulling. The others finish without it, but must stay."""
    async with pull_run(harness, 3) as run:
        await run.begin(run.everything, members=3)
        run.announce("2", run.everything)
        run.announce("3", [])
        await run.negotiate()
        run.announce("3", None)
        with blaming("X2", instead_of="A3"):
            expected = await run.negotiate(without=["3"])
        steps.accept(harness, expected, expected.ids)
        await run.expect_finished(expected)
        run.report(expected)
        await harness.catch_up("X2", expected.view)
        if harness.heard(Commit):
            raise BrokenRuleError("X2", "no commit while a member pulls", "a commit")
