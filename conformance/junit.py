"""Verdicts as JUnit XML, which CI systems display."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

from mergecast.conformance.runner import Verdict
from mergecast.protocol.wording import printable


def junit_xml(verdicts: Sequence[Verdict]) -> str:
    failures = sum(bool(verdict.broken) for verdict in verdicts)
    suite = Element("testsuite", name="mergecast", tests=str(len(verdicts)), failures=str(failures))
    for verdict in verdicts:
        name, seconds = verdict.case.id, f"{verdict.seconds:.2f}"
        case = SubElement(suite, "testcase", classname="conformance", name=name, time=seconds)
        if verdict.is_skipped:
            SubElement(case, "skipped", message="the agent does not announce this feature")
        if verdict.broken:
            failure = SubElement(case, "failure", message=printable(str(verdict.broken)))
            failure.text = "\n".join(map(printable, verdict.explanation()))
    return tostring(suite, encoding="unicode") + "\n"
