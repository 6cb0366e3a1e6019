"""From a run's folder to its page."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from protocol.errors import BadInput
from protocol.text import counted, plain
from relay_node.ledger.reader import LedgerReader
from relay_node.records import Round
from relaymarket.pages import figures, html
from relaymarket.report import round_figures, run_figures
from relaymarket.report.audit_summary import SHOWN_PER_RULE, AuditSummary, run_audit
from relaymarket.report.detail import Detail, RoundChooser, detail_of, receipt_files
from relaymarket.report.history import STATES, History, read_round
from relaymarket.report.units import Units, units_of
from relaymarket.runs.folder import RunFolder

log = logging.getLogger("relaymarket.report")

MOST_TOTALS = 2000  # rows of the table
LARGE_LEDGER = 10_000_000  # bytes; from here on the audit takes long enough to say so


class Report(NamedTuple):
    path: Path
    summary: AuditSummary
    history: History
    detail: Detail | None
    why: str  # The reason for showing that round.

    @property
    def headlines(self) -> list[str]:
        """What a reader has to know first."""
        lines = [self.summary.headline]
        if rejected := self.history.counts["rejected"]:
            lines.append(f"Users rejected {_count(rejected, 'grant')}, first in round {self.history.rejections[0][0]}.")
        if unreadable := self.history.unreadable:
            lines.append(f"The figures and totals leave out {_count(unreadable, 'round')} that cannot be read.")
        return lines

    def as_row(self) -> dict[str, Any]:
        return {
            "report": str(self.path),
            "passed": self.summary.passed,
            "findings": self.summary.broken.total(),
            "rounds": self.history.rounds,
            "users": len(self.history.totals),
            **{state: self.history.counts[state] for state in STATES},
            "round": self.detail and self.detail.record.round,
        }


def write_report(run: Path, out: Path | None = None, keys: Path | None = None, round: int | None = None) -> Report:
    folder = RunFolder.open(run)
    path = out or run / "report.html"
    _check_replaceable(path)
    with LedgerReader(folder.ledger) as ledger:
        asked = _asked_round(ledger, round) if round else None
        if folder.ledger.stat().st_size > LARGE_LEDGER:
            log.info("auditing %s; a ledger of this size takes a while", _count(ledger.last_number(), "round"))
        summary, receipts = run_audit(folder, keys), receipt_files(folder)
        chooser = RoundChooser(summary.rounds_with_findings)
        history = History(ledger, receipts, chooser)
    record = asked or chooser.record
    why = "you asked for it" if asked else "it is the only one" if history.rounds == 1 else chooser.why
    report = Report(path, summary, history, detail_of(record, receipts) if record else None, why)
    page = _render(report, folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    return report


def _check_replaceable(path: Path) -> None:
    """A slip in --out must not cost a ledger or a receipt."""
    if path.is_dir():
        raise BadInput(f"{path} is a folder. Give --out a file, such as {path / 'report.html'}.")
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(100).lstrip().lower()
        if start and not start.startswith(b"<!doctype html") and path.suffix.lower() not in (".html", ".htm"):
            raise BadInput(f"{path} is not a page, and is left as it is. Give --out another file.")


def _asked_round(ledger: LedgerReader, number: int) -> Round:
    if record := read_round(ledger, number):
        return record
    if number <= (last := ledger.last_number()):
        raise BadInput(f"round {number} in {ledger.path} is missing or garbled. Give --round another, or leave it out.")
    held = f"ends at round {last}. Give --round an earlier one" if last else "has no rounds. Leave out --round"
    raise BadInput(f"there is no round {number}: {ledger.path} {held}.")


def _render(report: Report, folder: RunFolder) -> str:
    history, units = report.history, units_of(folder)
    return html.render(
        "relaymarket.report",
        "report.html",
        **report._asdict(),
        headlines=report.headlines,
        run=folder.path.resolve().name,
        units=units,
        images=_draw(history, report.detail, units) if report.detail else None,
        totals=history.totals if len(history.totals) <= MOST_TOTALS else history.by_problems()[:MOST_TOTALS],
        most={"stacked": run_figures.MOST_STACKED, "rows": run_figures.MOST_ROWS, "findings": SHOWN_PER_RULE},
        plain=plain,
        count=_count,
    )


def _draw(history: History, detail: Detail, units: Units) -> dict[str, Any]:
    record = detail.record
    return {
        "market": figures.embed(round_figures.market_figure(record, units, run_figures.coloured_users(history))),
        "utilities": [figures.embed(round_figures.utility_figure(*user, record, units)) for user in detail.shown],
        "timeline": figures.embed(run_figures.timeline_figure(history, record.round, units)),
        "verdicts": figures.embed(run_figures.verdict_figure(history)) if history.totals else None,
    }


def _count(number: int, noun: str) -> str:
    return counted(number, noun, thousands=",")
