"""One member's side of a bulletin, without I/O. It is driven as a `Session` is.

Nothing rests on retained messages, as the broker may move, or keep none. Whoever connects posts its
card, and all others answer with theirs. It then asks one of them for the machines that are off.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.actions import Action, Publish
from mergecast.protocol.interface.outbox import Counters
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.cipher import Cipher
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.versions import notes
from mergecast.protocol.versions.heads import Checker, Head, Signer
from mergecast.protocol.versions.notes import (
    Ask,
    Card,
    Farewell,
    Posting,
    RegisterEntry,
    Roll,
    Voucher,
)
from mergecast.protocol.versions.register import Register, in_parts

ANSWER_TIME, ASKING_PAUSE, HEARTBEAT = 0.2, 2.0, 30.0

_ID = "member"
_MISSED_BEATS, _BEATS_PER_ASK = 3, 10
_MOST_PRESENT, _MOST_RUNS = 2 * MAX_MEMBERS, 8 * MAX_MEMBERS
_PROGRESS = {"percent", "rate", "looking"}


class Keys(NamedTuple):
    swarm: str
    key: bytes
    public_key: bytes
    signer: Signer | None = None


class Bulletin:
    news_pause = datagram_pause = 0.0
    misses_frames = is_demanding = False

    def __init__(
        self,
        keys: Keys,
        run: str,
        posting: Posting,
        head: Head | None,
        register: Register,
        clock: Callable[[], float],
        *,
        asks_to_look: bool = False,
    ) -> None:
        """The `clock` gives seconds since 1970."""
        self.run, self.posting, self.register = run, posting, register
        self.counters = Counters()
        self.head: Head | None = None
        """The highest that has been seen."""
        self.present: dict[str, Card] = {}
        """The others that are connected, by run."""
        self.is_online = False
        self.has_met_all = False
        """It has had the register of another member, and the cards of all whom that one hears."""
        self._topics, self._checker = Topics(keys.swarm), Checker(keys.public_key)
        self._cipher, self._signer = Cipher(keys.key, keys.swarm, Address(_ID, run)), keys.signer
        self._clock, self._asks_to_look = clock, asks_to_look
        self.will_topic = self._topics.of(Address(_ID, run))
        self.inbox = self._inbox_of(run)
        self.subscriptions = [self._topics.all_agents, self.inbox]
        if keys.signer or not posting.entry:
            self.subscriptions.append(self._topics.all_reports)
        self._actions: list[Action] = []
        self._seq = self._beats = self._asks = 0
        self._seqs: dict[str, float] = {}
        self._heard_at: dict[str, float] = {}
        self._publisher: str | None = None
        self._vouched = 0
        self._ask_at = self._beat_at = self._met_by = math.inf
        self._their_entries: dict[tuple[str, str], RegisterEntry] = {}
        self._expected: int | None = None
        if head and self._checker.accepts_head(head):
            self.head = head

    @property
    def publisher(self) -> Card | None:
        """Its card, while it is connected and has proved to this run that it has the key."""
        return self.present.get(self._publisher or "")

    def is_vouched(self, version: int) -> bool:
        """Whether the publisher is there, and has said so since that version."""
        return bool(self.publisher) and self._vouched >= version

    @property
    def highest(self) -> int:
        return self.head.version if self.head else 0

    @property
    def members(self) -> list[Card]:
        """The others, less visitors."""
        return [card for card in self.present.values() if card.entry]

    @property
    def deadline(self) -> float:
        if self._actions:
            return -math.inf
        return min(self._ask_at, self._beat_at, self._met_by) if self.is_online else math.inf

    # What the member does

    def post(self, **fields: Any) -> None:
        """Progress goes only to those who show it, as all of a room would hear each other's."""
        if changed := {k for k, value in fields.items() if getattr(self.posting, k) != value}:
            self.posting = self.posting.model_copy(update=fields)
            is_progress = changed <= _PROGRESS
            reports = self._topics.reports_of(Address(_ID, self.run))
            self._send_card(reports if is_progress else self.will_topic)

    def offer(self, head: Head) -> None:
        if self._learn(head):
            self._announce()

    def forget(self, name: str) -> bool:
        marks = self.register.forget(name, self._milliseconds)
        self._send_entries(self.will_topic, marks)
        return bool(marks)

    # What the driver reports

    def connected(self, now: float, **_: object) -> None:
        if not self.is_online:
            self.is_online, self._beat_at = True, now + HEARTBEAT
            self._send_card(self.will_topic, new=True, look=self._asks_to_look)

    def disconnected(self) -> None:
        self.is_online = self.has_met_all = False
        self.present.clear()
        self._heard_at.clear()
        self._actions.clear()
        self._ask_at = self._met_by = math.inf
        self._expected = None

    def receive(self, topic: str, payload: bytes, _retained: bool, now: float) -> None:
        try:
            if not payload:
                self._drop(self._topics.sender(topic).incarnation)
            elif (note := notes.decode(self._cipher.open(topic, payload))).run != self.run:
                self._check_order(note.run, note.seq)
                self._on_note(note, now)
        except MessageError as error:
            self.counters.dropped[error.kind] += 1

    def advance(self, now: float) -> list[Action]:
        if self.is_online:
            if now >= self._beat_at:
                self._beat(now)
            if now >= self._ask_at:
                self._ask(now)
            has_all = self._expected is not None and len(self.members) >= self._expected
            if has_all or now >= self._met_by:
                self.has_met_all, self._met_by, self._expected = True, math.inf, None
        actions, self._actions = self._actions, []
        return actions

    def leave(self) -> list[Action]:
        self.post(wants=None, recall=None, activity="idle", percent=0, rate=0, looking=False)
        self._send_card(self.will_topic)  # It has the time at which this member was last seen.
        self._send(self.will_topic, Farewell, type="farewell")
        actions, self._actions = self._actions, []
        return [*actions, Publish(self.will_topic, b"", retain=True)]

    # What arrives

    def _check_order(self, run: str, seq: int) -> None:
        if seq <= self._seqs.get(run, 0):
            raise MessageError("repeated")
        self._seqs.pop(run, None)
        self._seqs[run] = seq
        if len(self._seqs) > _MOST_RUNS:
            del self._seqs[next(iter(self._seqs))]

    def _on_note(self, note: notes.Note, now: float) -> None:
        match note:
            case Card():
                self._on_card(note, now)
            case Voucher():
                self._on_voucher(note)
            case Ask():
                self._send_entries(self._inbox_of(note.run), self.register.entries.values())
                count = len([each for each in self.members if each.run != note.run]) + 1
                self._send(self._inbox_of(note.run), Roll, type="roll", present=count)
            case Roll():
                self._on_roll(note, now)
            case Farewell():
                self._drop(note.run)

    def _on_card(self, card: Card, now: float) -> None:
        known = self.present.get(card.run)
        if not known and len(self.present) >= _MOST_PRESENT:
            raise MessageError("overflow")
        if card.head and self._learn(card.head) and self._signer:
            self._announce()
        if card.recall and not self._checker.accepts_recall(
            card.recall, card.run, card.wants or "", self.highest
        ):
            self.counters.dropped["forged"] += 1
            card = card.model_copy(update={"recall": None})
        self.present[card.run], self._heard_at[card.run] = card, now
        if card.entry:
            self.register.merge([card.entry])
            if not self.has_met_all and self._met_by == self._ask_at == math.inf:
                self._ask_at = now + ANSWER_TIME
        if card.look and self.posting.stays:
            self.posting = self.posting.model_copy(update={"looking": True})
        is_behind = self.head and self.head.is_above(card.head) and not known
        if card.new or is_behind:
            self._send_card(self._inbox_of(card.run))
        if card.new or not known:
            self._vouch_to(card.run)

    def _on_voucher(self, voucher: Voucher) -> None:
        if not self._checker.accepts_voucher(
            voucher.signature, voucher.run, self.run, self.highest
        ):
            raise MessageError("forged")
        self._publisher, self._vouched = voucher.run, self.highest

    def _learn(self, head: Head) -> bool:
        if not head.is_above(self.head):
            return False
        if not self._checker.accepts_head(head):
            self.counters.dropped["forged"] += 1
            return False
        self.head = head
        for card in [each for each in self.present.values() if each.recall]:
            self.present[card.run] = card.model_copy(update={"recall": None})
        return True

    def _on_roll(self, roll: Roll, now: float) -> None:
        self.register.merge(roll.entries)
        if self._ask_at == math.inf:
            return
        self._their_entries |= {e.key: e for e in roll.entries if e.key in self.register.entries}
        if roll.present is not None:
            here = {card.entry.key for card in self.members if card.entry}
            here |= {self.posting.entry.key} if self.posting.entry else set()
            news = self.register.beyond(self._their_entries)
            self._send_entries(self.will_topic, (each for each in news if each.key not in here))
            self._ask_at, self._asks, self._their_entries = math.inf, 0, {}
            self._expected, self._met_by = roll.present, now + ASKING_PAUSE

    def _drop(self, run: str) -> None:
        self.present.pop(run, None)
        self._heard_at.pop(run, None)

    # What is due

    def _beat(self, now: float) -> None:
        """It mends lost cards. Each member hears at most about one a second."""
        pause = max(HEARTBEAT, len(self.present))
        for run, heard_at in list(self._heard_at.items()):
            if heard_at < now - _MISSED_BEATS * pause:
                self._drop(run)
        self._beat_at, self._beats = now + pause, self._beats + 1
        self._send_card(self.will_topic)
        if not self._beats % _BEATS_PER_ASK:
            self._ask_at = now

    def _ask(self, now: float) -> None:
        """The oldest run is asked first, so that most ask the same one."""
        runs = sorted(card.run for card in self.members)
        self._ask_at = now + ASKING_PAUSE if runs else math.inf
        if runs:
            self._send(self._inbox_of(runs[self._asks % len(runs)]), Ask, type="ask")
            self._asks += 1

    def _announce(self) -> None:
        self._send_card(self.will_topic)
        for run in self.present:
            self._vouch_to(run)

    def _vouch_to(self, run: str) -> None:
        if self._signer and self.posting.stays:
            signature = self._signer.voucher(self.run, run, self.highest)
            self._send(self._inbox_of(run), Voucher, type="voucher", signature=signature)

    def _send_card(self, topic: str, **flags: bool) -> None:
        fields = dict(self.posting)
        if entry := self.posting.entry:
            fields["entry"] = self.register.stamped(entry, self._milliseconds)
            self.register.merge([fields["entry"]])
        self._send(topic, Card, type="card", head=self.head, **fields, **flags)

    def _send_entries(self, topic: str, entries: Iterable[RegisterEntry]) -> None:
        for part in in_parts(entries):
            self._send(topic, Roll, type="roll", entries=part)

    def _send(self, topic: str, kind: Callable[..., notes.Note], **fields: object) -> None:
        if self.is_online:
            self._seq += 1
            self.counters.control_messages += 1
            body = notes.encode(kind(v=1, seq=self._seq, run=self.run, **fields))
            self._actions.append(Publish(topic, self._cipher.close(topic, body)))

    def _inbox_of(self, run: str) -> str:
        return self._topics.to(Address(_ID, run))

    @property
    def _milliseconds(self) -> int:
        return max(0, int(1000 * self._clock()))
