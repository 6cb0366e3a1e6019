"""The report as one self-contained HTML page."""

from collections.abc import Sequence

from protocol.text import plain
from relaymarket.conformance.reports.diagram import diagram
from relaymarket.conformance.reports.results import Result, by_case, faults, summary, tally
from relaymarket.results.pages.html import render


def page(role: str, node: str, results: Sequence[Result], gaps: Sequence[str], seconds: float) -> str:
    groups = faults(results)
    return render(
        "relaymarket.conformance.reports",
        "conformance.html",
        role=role,
        node=node,
        summary=summary(results),
        counts=tally(results),
        seconds=seconds,
        modes=sorted({(result.keys, result.mode) for result in results}),
        cases=by_case(results),
        faults=groups,
        anchors={(result.case, result.keys): place for place, group in enumerate(groups, 1) for result in group},
        gaps=gaps,
        diagram=diagram,
        plain=plain,
    )
