"""The record of a case's traffic, and the rules that hold for every message."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

from mergecast.conformance import reference
from mergecast.conformance.reference import (
    Frame,
    Seal,
)
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.tap import Published
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import GROUPS, Hello, Message
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.wording import printable

Fields: TypeAlias = dict[str, Any]
_Found = TypeVar("_Found")

_MOST_MESSAGES = 5000
_LONGEST_ENTRY = 2000
_NEVER_REPORTED = {"moves", "accept", "commit", "want", "reject", "bye"}


class WireCheck:
    def __init__(self, topics: Topics, subject_id: str) -> None:
        self.log: list[Fields] = []
        self.subject: Address | None = None
        self.heard: list[Message] = []
        """The subject's messages, in order."""
        self.reports: list[Message] = []
        """Those of them that it has sent as reports."""
        self.seal = Seal(None)
        self.legible: Callable[[str, bytes], bytes] = lambda _, payload: payload
        """What the log shows of a payload on a topic."""
        self.frames: list[Frame] = []
        self.inboxes: set[str] = set()
        """The topics on which peers get frames of their own."""
        self.withdrawn: list[Address] = []
        """Those whom the subject has withdrawn, itself included."""
        self._topics = topics
        self._subject_id = subject_id
        self._last_seq = {False: 0, True: 0}
        """By whether the message was a report."""
        self._by_seq: dict[int, Message] = {}
        self._broken: BrokenRuleError | None = None
        self._changed = asyncio.Event()
        self._started = time.monotonic()

    def record(self, sender: str, topic: str, payload: bytes) -> None:
        if len(self.log) < _MOST_MESSAGES:
            shown = self.legible(topic, payload)[:_LONGEST_ENTRY]
            text = printable(shown.decode(errors="backslashreplace"))
            seconds = round(time.monotonic() - self._started, 3)
            self.log.append({"time": seconds, "from": sender, "topic": topic, "payload": text})

    def from_subject(self, published: Published) -> None:
        self.record("subject", published.topic, published.payload)
        try:
            if len(self.log) < _MOST_MESSAGES:
                self._check(published)
        except BrokenRuleError as error:
            self.fail(error)
        self.wake()

    def fail(self, error: BrokenRuleError) -> None:
        """The case's next wait ends in the first such error."""
        self._broken = self._broken or error

    def wake(self) -> None:
        self._changed.set()

    async def wait(self, condition: Callable[[], _Found | None], seconds: float) -> _Found | None:
        """The condition's first true value, or None if time runs out."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    self._changed.clear()
                    if self._broken:
                        raise self._broken
                    if found := condition():
                        return found
                    await self._changed.wait()
        return None

    def _check(self, published: Published) -> None:
        topic, payload, qos, retain = published
        if self._is_a_trial(topic):
            return
        if qos != 1:
            raise BrokenRuleError("T1", "QoS 1", f"QoS {qos}")
        try:
            payload = payload and self.seal.open(topic, payload)
        except MessageError:
            raise BrokenRuleError("K1", "a payload with its tag", "a wrong tag, or none") from None
        if topic != self._topics.data and topic not in self.inboxes:
            self._check_message(topic, payload, retain)
            return
        try:
            self.frames.append(reference.decode_frame(payload))
        except MessageError as error:
            raise BrokenRuleError("D4", "a well-formed frame", str(error)) from None

    def _is_a_trial(self, topic: str) -> bool:
        """An agent may try out its broker on an inbox that nobody has."""
        stem = self._topics.to(Address(self._subject_id, ""))
        is_its_own = self.subject and topic == self._topics.to(self.subject)
        return topic.startswith(stem) and not is_its_own and topic not in self.inboxes

    def _check_message(self, topic: str, payload: bytes, retain: bool) -> None:
        try:
            sender = self._topics.sender(topic)
        except MessageError:
            raise BrokenRuleError("T1", "an agent's topic in this swarm", topic) from None
        if is_report := self._topics.is_report(topic):
            self._check_report(topic, retain)
        elif not payload:
            if not retain:
                raise BrokenRuleError("T4", "a retained withdrawal", "one that is not retained")
            self.withdrawn.append(sender)
            return
        self.subject = self.subject or Address(self._subject_id, sender.incarnation)
        if sender != self.subject:
            raise BrokenRuleError("T1", self._topics.of(self.subject), topic)
        try:
            message = codec.decode(payload)
        except MessageError as error:
            raise BrokenRuleError("M1", "a message that fits its schema", str(error)) from None
        if is_report and message.type in _NEVER_REPORTED:
            raise BrokenRuleError("G11", f"{message.type} on the agent's topic", "a report")
        if not is_report and retain != isinstance(message, Hello):
            raise BrokenRuleError("T2", "only hello retained", f"{message.type}, retain={retain}")
        self._take(message, is_report)

    def _check_report(self, topic: str, retain: bool) -> None:
        if not any(isinstance(each, Hello) and GROUPS in each.features for each in self.heard):
            raise BrokenRuleError("T1", "no report without the feature groups", topic)
        if retain:
            raise BrokenRuleError("T2", "no report retained", "one that is")

    def _take(self, message: Message, is_report: bool) -> None:
        """Both topics draw on one `seq`, but each keeps its own order."""
        last, earlier = self._last_seq[is_report], self._by_seq.get(message.seq)
        if message == earlier:  # MQTT clients send again what was never acknowledged.
            return
        if earlier or message.seq <= last:
            raise BrokenRuleError("M2", f"a new seq above {last}", f"seq {message.seq}")
        self._last_seq[is_report], self._by_seq[message.seq] = message.seq, message
        self.heard.append(message)
        if is_report:
            self.reports.append(message)


def fields_of(message: Message) -> Fields:
    fields: Fields = json.loads(message.model_dump_json(exclude={"seq"}))
    return fields
