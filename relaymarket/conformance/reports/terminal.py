"""The report for a terminal: a line for each case as it ends, then each failure in full."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.text import Text

from protocol.text import counted, plain
from relaymarket.cli.output import results
from relaymarket.conformance.cases.catalogue import Case, Plan
from relaymarket.conformance.exchanges.catalogue import Exchange
from relaymarket.conformance.reports.results import Result, by_case, faults, summary

STYLES = {"passed": "green", "failed": "bold red", "warned": "yellow", "skipped": "dim", "inconclusive": "bold yellow"}
LINES_SHOWN = 25


class Terminal:
    def __init__(self, planned: Plan) -> None:
        self._console = Console(file=results(), soft_wrap=True, highlight=False)
        self._last_heading = ""
        self._runs = Counter(case for case, _ in planned)
        self._held_back: list[Result] = []  # the first runs of a case, until its last has come

    def list_cases(self, cases: Iterable[Case]) -> None:
        for case in cases:
            self._heading(case)
            self._line(f"  {case.level:7} {case.id:44} {case.title}")

    def announce(self, doing: str) -> None:
        print(doing, file=sys.stderr, flush=True)

    def show(self, result: Result) -> None:
        if self._held_back and self._held_back[0].case is not result.case:
            self._show_held_back()
        self._held_back.append(result)
        if len(self._held_back) >= self._runs[result.case]:
            self._show_held_back()

    def _show_held_back(self) -> None:
        """One case's results, on one line where they agree."""
        results, self._held_back = self._held_back, []
        agree = len({(result.outcome, result.reason) for result in results}) == 1
        for result in results[:1] if agree else results:
            case = result.case
            self._heading(case)
            name = f"{case.id}, seed {case.seed}" if isinstance(case, Exchange) else case.id
            line = f"{name:44} {result.reason or case.title}{'' if agree else f' ({result.mode})'}"
            self._console.print(Text.assemble("  ", (f"{result.outcome:7} ", STYLES[result.outcome]), plain(line)))

    def close(self, results: Sequence[Result], gaps: Sequence[str], seconds: float) -> None:
        self._show_held_back()
        for result, *alike in faults(results):
            self._account(result, alike)
        self._line("")
        failed = [result for result in results if result.outcome == "failed" and result.started and not result.repeat]
        if failed:
            self._line(f"To repeat the failures: --only {','.join(case.id for case in by_case(failed))}")
        for gap in gaps:
            self._line(gap, "yellow")
        self._line(f"{summary(results)}, in {seconds:.1f} s.", "bold")

    def _account(self, result: Result, alike: Sequence[Result]) -> None:
        self._line("")
        others = len(by_case([result, *alike])) - 1
        modes = " and ".join(dict.fromkeys(same.mode for same in (result, *alike)))
        where = result.case.id + (f" and {counted(others, 'more case')}" if others else "") + f", {modes}"
        self._line(f"{result.outcome.upper()} {where}", STYLES[result.outcome])
        if result.started:
            self._line(f"  {result.case.title}")
            self._line(f"  rule:     {result.rule_note}")
        self._line(f"  expected: {result.expected}")
        self._line(f"  came:     {result.came}")
        if result.repeat:
            self._line(f"  repeat:   {result.repeat}")
        self._block(result.steps_title, [f"{number}. {step}" for number, step in enumerate(result.steps, 1)])
        self._block("messages", result.messages)
        self._block("output of the program", result.output.splitlines())

    def _heading(self, case: Case) -> None:
        if self._last_heading != case.section.heading:
            self._last_heading = case.section.heading
            self._line(case.section.heading, "bold")

    def _block(self, title: str, lines: list[str]) -> None:
        if lines:
            self._line(f"  {title}:")
            if (left_out := len(lines) - LINES_SHOWN) > 0:
                self._line(f"    ({counted(left_out, 'earlier line')} in --json and --html)")
            for line in lines[-LINES_SHOWN:]:
                self._line(f"    {line}")

    def _line(self, text: str, style: str = "") -> None:
        self._console.print(Text(plain(text), style))
