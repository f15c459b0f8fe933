"""Following a publication. The subject is another program, so these run only when asked for."""

import secrets

from mergecast.conformance.bulletin_run import OTHER, PUBLISHER, BulletinRun
from mergecast.conformance.cases.catalog import case
from mergecast.conformance.harness import Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.versions.heads import KEY_BYTES, Signer
from mergecast.protocol.versions.notes import RegisterEntry, Roll

_FIRST, _SECOND = (
    {"kept": b"same", "changed": b"one", "withdrawn": b"old"},
    {"kept": b"same", "changed": b"two"},
)


@case("versions.forged-head", "B1 B2 B3")
async def forged_head(harness: Harness) -> None:
    """Heads that another key has signed, or that were altered, come before a right one."""
    run = BulletinRun(harness)
    await run.start()
    await run.latest_card("B2")
    head = run.version(1, _FIRST)
    run.hold(OTHER, Signer(secrets.token_bytes(KEY_BYTES)).head(9, head.time, head.manifest))
    for change in ({"version": 9}, {"time": head.time + 1}, {"manifest": "0" * 64}):
        run.hold(OTHER, head.model_copy(update=change))
    await run.expect_head("B3", None)
    run.send(OTHER, "card", head=head)
    await run.expect_head("B4", head)


@case("versions.replayed-head", "B4")
async def replayed_head(harness: Harness) -> None:
    """Earlier heads come again, also after a restart. Of two with one number, the later holds."""
    run = BulletinRun(harness)
    await run.start()
    first, second = run.version(1, _FIRST), run.version(2, _SECOND)
    later = run.version(2, _FIRST, second.time + 1)
    for head in (second, later, second, first):
        run.send(OTHER, "card", head=head)
    await run.expect_head("B4", later)
    await run.start()
    run.hold(OTHER, first)
    await run.expect_head("B4", later)


@case("versions.applies", "B5")
async def applies(harness: Harness) -> None:
    """The second version withdraws a file. One that was never published has to stay."""
    run = BulletinRun(harness)
    await run.start()
    await run.apply(run.version(1, _FIRST))
    (own := run.folder / "own").write_bytes(b"homework")
    await run.apply(run.version(2, _SECOND))
    if not own.exists():
        raise BrokenRuleError("B5", "the user's own file to stay", "that it is gone")


@case("versions.serves", "B6")
async def serves(harness: Harness) -> None:
    """The publisher has gone, and another member wants the version."""
    run = BulletinRun(harness)
    await run.start()
    await run.apply(head := run.version(1, _FIRST))
    run.send(PUBLISHER, "farewell")
    run.send(OTHER, "card", entry=RegisterEntry(name="late"), head=head, wants=head.manifest)
    await run.fetch("B6", head)


@case("versions.recall", "B7")
async def recall(harness: Harness) -> None:
    """Recalls for another run or an earlier version are ignored, and the right one is served."""
    run = BulletinRun(harness)
    await run.start()
    await run.apply(first := run.version(1, _FIRST))
    await run.apply(run.version(2, _SECOND))
    unknown = run.version(3, {"never": b"published"}).manifest
    for signed_for, highest in ((PUBLISHER, 2), (OTHER, 1)):
        recall = run.signer.recall(signed_for, unknown, highest)
        run.send(OTHER, "card", wants=unknown, recall=recall)
        await run.latest_card("B7")
    recall = run.signer.recall(PUBLISHER, first.manifest, 2)
    run.send(PUBLISHER, "card", wants=first.manifest, recall=recall)
    try:
        await run.fetch("B7", first)
    finally:
        if run.ticket.secret.swarm_for(unknown) in run.swarms:
            raise BrokenRuleError(
                "B7", "a false recall to be ignored", "that it entered that swarm"
            )


@case("versions.register", "B8")
async def register(harness: Harness) -> None:
    """Of two entries for a machine the later holds, in whichever order they come."""
    run = BulletinRun(harness)
    await run.start()
    wanted = {
        RegisterEntry(name="a", time=9, version=2),
        RegisterEntry(name="b", time=9, forgotten=True),
    }
    run.send(OTHER, "roll", entries=(RegisterEntry(name="a", time=5, version=1),))
    run.send(OTHER, "roll", entries=tuple(wanted))
    run.send(OTHER, "roll", entries=(RegisterEntry(name="b", time=5, version=1),))
    await run.latest_card("B8")
    run.send(OTHER, "ask", to=run.run)
    await run.expect("B8", "the end of a register", Roll, lambda roll: roll.present, to=OTHER)
    rolls = (
        note for topic, note in run.heard if isinstance(note, Roll) and topic == run.inbox(OTHER)
    )
    if (found := {e for roll in rolls for e in roll.entries if e.name != harness.id}) != wanted:
        raise BrokenRuleError("B8", repr(wanted), repr(found)[:2000])


@case("versions.voucher", "B9")
async def voucher(harness: Harness) -> None:
    """Three versions come with a voucher: for another run, for the version before, and right."""
    run = BulletinRun(harness)
    await run.start()
    for number, (member, highest) in enumerate(((OTHER, 1), (run.run, 1), (run.run, 3)), 1):
        head = run.version(number, {"changed": b"%d" % number})
        run.send(PUBLISHER, "card", head=head)
        signature = run.signer.voucher(PUBLISHER, member, highest)
        run.send(PUBLISHER, "voucher", to=run.run, signature=signature)
        await run.apply(head)
    results = [each for each in run.results() if isinstance(each, dict)]
    if (found := [each.get("publisher_reached") for each in results]) != [False, False, True]:
        raise BrokenRuleError("B9", "publisher_reached false twice, and then true", repr(found))
