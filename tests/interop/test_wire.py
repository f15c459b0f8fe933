"""The rules that the suite holds every message to, where reports make exceptions."""

import json

import pytest

from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.tap import Published
from mergecast.conformance.wire import WireCheck
from mergecast.protocol.messages.topics import Address, Topics

TOPICS, SUBJECT = Topics("test"), Address("1", "0" * 24)
OWN, REPORT = TOPICS.of(SUBJECT), TOPICS.reports_of(SUBJECT)


def sent(topic, seq, *, retain=False, **fields):
    fields = fields or {"type": "probe", "view": None, "ask": [topic.split("/")[3]]}
    return Published(topic, json.dumps({"v": 1, "seq": seq, **fields}).encode(), 1, retain)


def hello(topic=OWN, seq=1, *, retain=True, features=("groups",)):
    return sent(topic, seq, retain=retain, type="hello", has="", size=0, features=features)


@pytest.mark.parametrize(
    ("messages", "rule"),
    [
        ([hello(), hello(REPORT, 2, retain=False)], None),
        ([hello(), sent(REPORT, 3), sent(OWN, 2), sent(OWN, 5), sent(REPORT, 4)], None),
        ([hello(features=()), sent(REPORT, 2)], "T1"),
        ([hello(), sent(TOPICS.reports_of(Address("2", "0" * 24)), 2)], "T1"),
        ([hello(), hello(REPORT, 2)], "T2"),
        ([hello(retain=False)], "T2"),
        ([hello(), sent(REPORT, 3), sent(REPORT, 2)], "M2"),
        ([hello(), sent(OWN, 3), sent(OWN, 2)], "M2"),
        ([hello(), sent(OWN, 2), sent(REPORT, 2)], "M2"),
        ([hello(), sent(REPORT, 2, type="bye")], "G11"),
    ],
)
async def test_reports_are_excepted_only_as_far_as_specified(messages, rule):
    wire, broken = WireCheck(TOPICS, SUBJECT.id), None
    for message in messages:
        wire.from_subject(message)
    try:
        await wire.wait(lambda: True, 1)
    except BrokenRuleError as error:
        broken = error.rule
    assert broken == rule
