"""The report for a terminal: a line for each case as it ends, then each failure in full."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.text import Text

from protocol.text import counted, plain
from relaymarket.conformance.cases.catalogue import Case
from relaymarket.conformance.reports.results import Result, by_case, faults, summary

STYLES = {"passed": "green", "failed": "bold red", "warned": "yellow", "skipped": "dim"}
MESSAGES_SHOWN = 25


class Terminal:
    def __init__(self) -> None:
        self._console = Console(soft_wrap=True, highlight=False)
        self._section = 0

    def list_cases(self, cases: Iterable[Case]) -> None:
        for case in cases:
            self._heading(case)
            self._line(f"  {case.level:7} {case.id:44} {case.title}")

    def show(self, results: Sequence[Result]) -> None:
        """One case's results, on one line where they agree."""
        case = results[0].case
        self._heading(case)
        agree = len({(result.outcome, result.reason) for result in results}) == 1
        for result in results[:1] if agree else results:
            line = f"{case.id:44} {result.reason or case.title}{'' if agree else f' ({result.mode})'}"
            self._console.print(Text.assemble("  ", (f"{result.outcome:8}", STYLES[result.outcome]), plain(line)))

    def close(self, results: Sequence[Result], seconds: float) -> None:
        for result, *alike in faults(results):
            self._line("")
            modes = " and ".join(dict.fromkeys(same.mode for same in (result, *alike)))
            others = len(by_case([result, *alike])) - 1
            where = result.case.id + (f" and {counted(others, 'more case')}" if others else "") + f", {modes}"
            self._line(f"{result.outcome.upper()} {where}", STYLES[result.outcome])
            if result.started:
                self._line(f"  {result.case.title}")
                self._line(f"  rule:     {result.rule_note}")
            self._line(f"  expected: {result.expected}")
            self._line(f"  came:     {result.came}")
            left_out = len(result.messages) - MESSAGES_SHOWN
            earlier = [f"({left_out} earlier lines are in --json and --html)"] if left_out > 0 else []
            self._block("messages", earlier + result.messages[-MESSAGES_SHOWN:])
            self._block("output of the program", result.output.splitlines()[-MESSAGES_SHOWN:])
        self._line("")
        if failed := by_case([result for result in results if result.outcome == "failed" and result.started]):
            self._line(f"To repeat the failures: --only {','.join(case.id for case in failed)}")
        self._line(f"{summary(results)}, in {seconds:.1f} s.", "bold")

    def _heading(self, case: Case) -> None:
        if self._section != case.section.number:
            self._section = case.section.number
            self._line(f"{case.section.number}. {case.section.title}", "bold")

    def _block(self, title: str, lines: list[str]) -> None:
        if lines:
            self._line(f"  {title}:")
            for line in lines:
                self._line(f"    {line}")

    def _line(self, text: str, style: str = "") -> None:
        self._console.print(Text(plain(text), style))
