"""The report as JUnit XML, for continuous integration."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from protocol.text import plain
from relaymarket.conformance.exchanges.catalogue import Exchange
from relaymarket.conformance.reports.results import Result, tally


def junit(role: str, results: Sequence[Result], gaps: Sequence[str], seconds: float) -> str:
    counts = tally(results)
    totals = {
        "tests": len(results),
        "failures": counts["failed"],
        "errors": counts["inconclusive"],
        "skipped": counts["skipped"],
    }
    attributes = {"name": f"relaymarket conform {role}", "time": f"{seconds:.3f}"}
    suites = Element("testsuites", attributes | {name: str(count) for name, count in totals.items()})
    suite = SubElement(suites, "testsuite", suites.attrib)
    for result in results:
        group = f"{role}.{result.mode.replace(' ', '-')}"
        name = result.case.id + (f", seed {result.case.seed}" if isinstance(result.case, Exchange) else "")
        entry = SubElement(suite, "testcase", classname=group, name=name, time=f"{result.seconds:.3f}")
        gist = f"expected {result.expected}; came {result.came}"
        account = _text(result.case.title, result.rule_note, gist, result.repeat, *result.steps, *result.messages)
        if result.outcome == "skipped":
            SubElement(entry, "skipped", message=_text(result.reason))
        elif result.outcome == "inconclusive":
            SubElement(entry, "error", type="inconclusive", message=_text(result.reason))
        elif result.outcome == "failed":
            SubElement(entry, "failure", type=result.broken, message=_text(gist)).text = account
        elif result.outcome == "warned":
            SubElement(entry, "system-out").text = f"Warning: {account}"
        if result.output:
            SubElement(entry, "system-err").text = _text(*result.output.splitlines())
    if gaps:
        SubElement(suite, "system-out").text = _text(*gaps)
    indent(suites)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(suites, encoding="unicode")}\n'


def _text(*lines: str) -> str:
    """Without the characters that XML cannot hold."""
    return re.sub("[\ufffe\uffff]", "\ufffd", "\n".join(map(plain, lines)))
