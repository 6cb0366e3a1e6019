"""From a run's folder to its page."""

from pathlib import Path
from typing import Any, NamedTuple

from protocol.errors import BadInput
from relay_node.ledger.reader import LedgerReader
from relaymarket.output_files import PAGE, check_own_kind
from relaymarket.results.folder import RunFolder
from relaymarket.results.pages import html
from relaymarket.results.report import round_charts, run_charts
from relaymarket.results.report.detail import users_with_curves
from relaymarket.results.report.reading import Reading
from relaymarket.results.report.step_charts import step_charts
from relaymarket.results.report.terms import ShownTerms

MOST_TOTALS = 2000  # rows of the table


class ReportPage(NamedTuple):
    path: Path
    run: Reading


def write_report(
    run: Path, out: Path | None = None, keys: Path | None = None, round: int | None = None, **rules: str | None
) -> ReportPage:
    """`rules` are the audit's `price`, `scheme`, `utility` and `relaying`."""
    folder = RunFolder.open(run)
    path = out or folder.path / "report.html"
    check_own_kind(path, PAGE, "--out")
    if round and folder.has_ledger():
        _check_not_past_the_end(folder.ledger, round)
    reading = Reading(folder, keys, round, **rules)
    if round and not reading.detail:
        raise BadInput(f"round {round} in {run} is missing or garbled. Give --round another, or leave it out.")
    users = reading.users if len(reading.users) <= MOST_TOTALS else reading.by_problems()[:MOST_TOTALS]
    name = folder.path.resolve().name
    write_page(path, "report.html", run=reading, name=name, users=users, charts=_draw(reading))
    return ReportPage(path, reading)


def write_page(path: Path, template: str, **values: object) -> None:
    page = html.render("relaymarket.results.report", template, **values)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}. Give --out another place.") from None


def _check_not_past_the_end(path: Path, number: int) -> None:
    with LedgerReader(path) as ledger:
        last = ledger.last_number()
    if number > last:
        held = f"ends at round {last}. Give --round an earlier one" if last else "has no rounds. Leave out --round"
        raise BadInput(f"there is no round {number}: {path} {held}.")


def _draw(run: Reading) -> dict[str, Any]:
    if not (run.detail and (record := run.detail.record)):
        return {}
    valuation = run.valuation_of(run.detail)
    has_course = run.history.rounds > 1
    charts: dict[str, Any] = {
        "terms": ShownTerms.of(run.detail.price) if run.detail.price else None,
        "course": run_charts.time_charts(run) if has_course else [],
        "verdicts": run_charts.verdict_chart(run) if has_course and run.users else None,
    }
    charts["steps"] = step_charts(record, run.units) if record.steps else []
    charts["utilities"] = []
    for listed in users_with_curves(record.users):
        entry, channel, own_valuation = run.user_in(run.detail, listed)
        if own_valuation:
            chart = round_charts.utility_chart(entry, channel, record.price, record.budget, run.units, own_valuation)
            charts["utilities"].append((entry, channel, chart))
    if valuation is None:
        return charts | {"revenue": None}
    cost = run.detail.price.cost if run.detail.price else 0.0
    return charts | {
        "revenue": round_charts.revenue_chart(record, run.units, cost, valuation),
        "bargain": round_charts.bargain_chart(record, run_charts.coloured_users(run), valuation),
    }
