"""The subject's peers, which say only what a case tells them to, and answer probes."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

from mergecast.conformance.wire import Fields, fields_of
from mergecast.protocol.messages.models import Hello, Message, Probe
from mergecast.protocol.messages.topics import Address


@dataclass
class ScriptedPeer:
    address: Address
    hello: Hello
    topic: str
    report_topic: str
    publish: Callable[["ScriptedPeer", str, bytes, bool], None]
    answers: bool = False
    """Whether it answers probes, which it does from its announcement until it leaves."""
    extra_fields: Fields = field(default_factory=dict)
    seq: int = 0
    last_payload: bytes = b""
    _repeatable: list[Fields] = field(default_factory=list)

    def announce(self) -> None:
        self.answers = True
        self.send(self.hello)

    def withdraw(self) -> None:
        self.answers = False
        self.publish(self, self.topic, b"", True)

    def send(self, message: Message | Fields, *, as_report: bool = False) -> None:
        """Send any fields at all under the next `seq`."""
        fields = message if isinstance(message, dict) else fields_of(message)
        self.seq += 1
        self.last_payload = json.dumps({"seq": self.seq, **self._extended(fields)}).encode()
        topic = self.report_topic if as_report else self.topic
        self.publish(self, topic, self.last_payload, isinstance(message, Hello) and not as_report)

    def send_repeatable(self, message: Message | Fields) -> None:
        """Send something, and repeat it when asked."""
        self._repeatable.append(message if isinstance(message, dict) else fields_of(message))
        self.send(message)

    def send_bytes(self, payload: bytes) -> None:
        self.publish(self, self.topic, payload, False)

    def hear(self, probe: Probe) -> None:
        if self.answers and self.address.id in probe.ask:
            self.send(self.hello)
            for fields in self._repeatable:
                if fields["view"] == probe.view:
                    self.send(fields)

    def _extended(self, fields: Fields) -> Fields:
        extended = {**self.extra_fields, **fields}
        if self.extra_fields and isinstance(fields.get("moves"), list):
            extended["moves"] = [{**self.extra_fields, **move} for move in fields["moves"]]
        return extended
