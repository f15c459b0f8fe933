"""How a member stands, as a sign and in words, so that colour is never the only cue."""

from typing import NamedTuple

from mergecast.html_report.markup import Markup, joined, tag
from mergecast.protocol.observing.story import Participant, Round, Stage


class Badge(NamedTuple):
    kind: str
    sign: str
    words: str

    def badge(self, count: int | None = None) -> Markup:
        words = self.words if count is None else f"{count:,} {self.words}"
        return tag(f"span.badge.{self.kind}", self.mark(), words)

    def mark(self) -> Markup:
        return tag("span.sign", self.sign, aria_hidden="true")


GONE = Badge("gone", "✕", "gone")
UNHEARD = Badge("awaited", "?", "no news")
DROPPED = Badge("slow", "↷", "dropped")
HOLDING = Badge("awaited", "…", "holding the start")
AWAITED = Badge("awaited", "…", "awaited")
SLOW = Badge("slow", "!", "slow")
OVER_MQTT = Badge("mqtt", "↪", "over MQTT")
WHOLE = Badge("done", "✓", "whole")
FINISHED = Badge("done", "✓", "finished")
INCOMPLETE = Badge("slow", "!", "lacks pieces")
RECEIVING = Badge("busy", "↓", "receiving")
PULLING = Badge("busy", "↓", "pulling")
PULLED = Badge("done", "✓", "pulled")
CHECKING = Badge("idle", "…", "checking")
READY = Badge("idle", "•", "ready")
_PREPARING = {
    "fetching": Badge("awaited", "…", "fetching the manifest"),
    "hashing": Badge("awaited", "…", "hashing"),
}


def statuses(member: Participant, round_: Round | None) -> list[Badge]:
    """The most pressing comes first."""
    if member.hello.is_pulling:
        return [PULLING]
    if member.hello.role.awaits:
        return [HOLDING]
    if member.hello.stage != "ready":
        return [_PREPARING[member.hello.stage]]
    if member.hello.role.aside and not round_:
        return [WHOLE]
    if member.is_lost:
        return [GONE]
    if member.is_dropped:
        return [WHOLE, DROPPED] if member.is_whole else [DROPPED]
    flags = [AWAITED] * member.is_awaited + [SLOW] * member.is_slow
    if member.has_finished:
        flags.append({True: WHOLE, False: INCOMPLETE, None: FINISHED}[member.is_whole])
    elif not flags:
        is_sending = round_ and round_.stage is Stage.SENDING and not round_.is_replaced
        flags.append(RECEIVING if is_sending else READY)
    return flags + [OVER_MQTT] * member.is_served_over_mqtt


def badges(member: Participant, round_: Round | None) -> Markup:
    return joined(status.badge() for status in statuses(member, round_))
