"""Running cases, and what comes of each."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mergecast.agents.local import all_or_none
from mergecast.conformance.cases.catalog import Case
from mergecast.conformance.harness import Harness, Setup
from mergecast.conformance.rules import RULES, BrokenRuleError, FeatureAbsentError
from mergecast.conformance.wire import Fields

_STDERR_KEPT = 2000
_ENTRIES_SHOWN = 60


@dataclass(frozen=True)
class Verdict:
    case: Case
    seconds: float
    broken: BrokenRuleError | None
    wire: list[Fields]
    stderr: str
    is_skipped: bool = False

    @property
    def word(self) -> str:
        return "fail" if self.broken else "skip" if self.is_skipped else "pass"

    def to_json(self) -> Fields:
        fields = {
            "id": self.case.id,
            "rules": list(self.case.rules),
            "verdict": self.word,
            "description": self.case.description,
            "seconds": round(self.seconds, 2),
        }
        if broken := self.broken:
            fields |= {
                "rule": broken.rule,
                "expected": broken.expected,
                "observed": broken.observed,
            }
            fields |= {"wire": self.wire, "stderr": self.stderr}
        return fields

    def explanation(self) -> list[str]:
        if not (broken := self.broken):
            return []
        hidden = len(self.wire) - _ENTRIES_SHOWN
        return [
            f"rule      {broken.rule}: {RULES[broken.rule]}",
            f"expected  {broken.expected}",
            f"observed  {broken.observed}",
            *(
                f"{each['time']:7.3f}s  {each['from']}: {each['payload'][:400] or '(withdrawal)'}"
                for each in self.wire[:_ENTRIES_SHOWN]
            ),
            *([f"... and {hidden} more messages, which --json gives"] if hidden > 0 else []),
            *(f"stderr    {line}" for line in self.stderr.splitlines()),
        ]


async def run_cases(
    cases: Sequence[Case], setup: Setup, jobs: int, on_verdict: Callable[[Verdict], None]
) -> list[Verdict]:
    """Each case has a swarm name of its own, so several can run at once."""
    slots = asyncio.Semaphore(jobs)

    async def in_turn(case: Case) -> Verdict:
        async with slots:
            verdict = await _run(case, setup)
        on_verdict(verdict)
        return verdict

    return await all_or_none([in_turn(case) for case in cases])


async def _run(case: Case, setup: Setup) -> Verdict:
    harness, started, broken, stderr = Harness(setup, case.subject), time.monotonic(), None, ""
    is_skipped = False
    try:
        async with harness.opened():
            try:
                await case.run(harness)
            except BrokenRuleError as error:
                broken = error
            except FeatureAbsentError:
                is_skipped = True
    finally:
        if harness.subject:
            stderr = harness.subject.stop()[1][-_STDERR_KEPT:]
            harness.subject.close()
    if setup.broker.password:
        stderr = stderr.replace(setup.broker.password, "***")
    return Verdict(case, time.monotonic() - started, broken, harness.wire.log, stderr, is_skipped)
