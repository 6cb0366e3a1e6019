"""A run of several relays on one page."""

import re
import sqlite3
from contextlib import closing

from programs import rows


def cells(page, heading):
    row = re.search(rf"<tr><t[hd]>(?:<\w+>)*{re.escape(heading)}(.*?)(?:</tr>|<tr>|</tbody>)", page, re.DOTALL)[1]
    return [re.sub("<.*?>", "", cell).strip() for cell in row.split("<td>")[1:]]


def edit(run, statement):
    with closing(sqlite3.connect(run / "ledger.sqlite")) as ledger, ledger:
        ledger.execute(statement)


def test_the_relays_stand_side_by_side_with_who_bought_from_whom(make_run, cli, tmp_path):
    """With a = 4 and b = 1 a user wants 4 at the price 1/4, and 1 at 16/25."""
    make_run([{"ada": (4, 1), "<b>en": (4, 1)}] * 8, "run/relays/north", price="0.25")
    south = make_run([{"ada": (4, 1), "<b>en": None}] * 8, "run/relays/south", price="0.64")
    printed = rows(cli("report", "run", "--json").stdout)
    assert [(row["run"], row["passed"]) for row in printed] == [("north", True), ("south", True)]
    page = (tmp_path / "run" / "report.html").read_text()
    assert cells(page, "Price (") == ["0.25", "0.64"]
    assert cells(page, "ada") == ["4 (80%)", "1 (20%)"] and cells(page, "&lt;b&gt;en") == ["4 (100%)", "–"]
    assert "Sum-rate" not in page and "Price, by the clock" in page

    edit(south, "UPDATE rounds SET time = time + 60 WHERE round > 4")
    said = cli("report", "run").stdout
    assert "north: The audit passed" in said and "south: The audit FAILED" in said
    by_the_clock = (tmp_path / "run" / "report.html").read_text().partition("Price, by the clock")[2]
    assert re.search(r'class="line vermilion dashed" d="(.*?)"', by_the_clock)[1].count("M") == 2
