"""Runs every experiment, and writes the figures, their data and the page."""

import re
from pathlib import Path

from protocol.errors import BadInput
from relay_game import SCHEMES
from relaymarket import output_files
from relaymarket.cli.output import write_csv
from relaymarket.output_files import FIGURE, Kind, check_own_kind, writing_to
from relaymarket.paper import (
    fading_network,
    imperfect_knowledge,
    misreporting,
    rival_markets,
    stale_price,
    static_network,
    utilities,
    verdicts,
)
from relaymarket.paper.fading_claims import fading_claims
from relaymarket.paper.static_claims import power_claims, price_claims
from relaymarket.paper.verdicts import Claim
from relaymarket.results.pages.html import render
from relaymarket.study import lying
from relaymarket.study.output import progress_bar
from relaymarket.study.sweep import Row
from relaymarket.study.tasks import Task
from relaymarket.study.workers import on_cores

PAGE = "index.html"
# The studies beyond the paper cost more for each draw, and get one draw for so many trials.
TRIALS_PER_DRAW = {
    "stale-price": 10,
    "misreporting": 250,
    "rivals": 5,
    "rivals' lies": 100,
    "pilots": 5,
    "utilities": 5,
}


def reproduce(out: Path, trials: int, seed: int, jobs: int | None = None) -> list[Row]:
    """Fills the folder, and returns a row for each claim."""
    _prepare(out)
    draws = {name: trials // share for name, share in TRIALS_PER_DRAW.items()}
    with on_cores(jobs) as runner, progress_bar("Experiments and figures") as advance:
        fading = fading_network.simulate(trials, seed, runner)
        advance(0.2)
        rows = _of_the_paper(fading)
        rows["stale-price"] = stale_price.simulate(draws["stale-price"], seed, runner)
        rows["misreporting"] = misreporting.simulate(draws["misreporting"], seed, runner)
        advance(0.2)
        rows["rival-markets"] = rival_markets.simulate(draws["rivals"], draws["rivals' lies"], seed, runner)
        rows["utilities"] = utilities.simulate(draws["utilities"], seed, runner)
        rows["pilots"] = imperfect_knowledge.simulate(draws["pilots"], seed, runner)
        advance(0.2)
        images = {}
        for name, image in zip(rows, runner(Task(_publish, (out, *entry)) for entry in rows.items()), strict=True):
            images[name] = image
            advance(0.4 / len(rows))

    claims = {"fading": fading_claims(fading), "price": price_claims(), "power": power_claims()}
    every_claim = [claim for group in claims.values() for claim in group]
    claim_rows, table = list(map(_claim_row, every_claim)), static_network.table_rows()
    _write_rows(out / "claims.csv", claim_rows)
    _write_rows(out / "table-1.csv", table)
    page = render(
        "relaymarket.paper",
        "paper.html",
        schemes=SCHEMES,
        trials=trials,
        draws=draws,
        seed=seed,
        claims=claims,
        every_claim=every_claim,
        verdicts=verdicts,
        images=images,
        rows=rows,
        fading=fading,
        network=static_network,
        table=table,
        lie_reach=misreporting.SEARCH.reach,
        rivals_reach=lying.SEARCH.reach,
    )
    with writing_to(out / PAGE):
        (out / PAGE).write_text(page, encoding="utf-8")
    return claim_rows


def _prepare(out: Path) -> None:
    """Our own earlier results may be replaced, but nobody else's page."""
    if out.exists() and not out.is_dir():
        raise BadInput(f"{out} is a file, and is left as it is. Give --out a folder.")
    check_own_kind(out / PAGE, output_files.PAGE, "--out")
    out.mkdir(parents=True, exist_ok=True)


def _of_the_paper(fading: fading_network.FadingResults) -> dict[str, list[Row]]:
    """The rows of the paper's own figures."""
    cleared = [row | {"scheme": fading_network.CLEARED} for row in fading.by_power_cleared]
    prices, powers = static_network.price_grid(200), static_network.POWERS_DB
    return {
        "relay-power": [row for row in fading.by_power if row["scheme"] == "ksbs"],
        "sum-rate-and-fairness": fading.by_power + cleared,
        "variance-of-f": fading.by_variance,
        "number-of-users": fading.by_users,
        "static-map": static_network.map_rows(),
        "static-price": static_network.sweep_rows(prices, static_network.STATED_BUDGET, prices),
        "static-power": static_network.sweep_rows(powers, 10 ** (powers / 10), "optimal"),
    }


def _publish(entry: tuple[Path, str, list[Row]]) -> tuple[str, str]:
    """Writes the rows and their figure, and returns the figure for the page: for a desk, and for a phone."""
    # Only the processes that draw wait for Matplotlib to load.
    from relaymarket.paper.drawings import DRAWINGS, stack_for_a_phone
    from relaymarket.results.pages import figures

    out, name, rows = entry
    _write_rows(out / f"{name}.csv", rows)
    figure = DRAWINGS[name](rows)
    for path in out / f"{name}.png", out / f"{name}.pdf":
        check_own_kind(path, FIGURE, "--out")
        figures.save(figure, path)
        figure.set_layout_engine(None)  # The layout takes longer than the drawing, and is the same in every format.
    wide = figures.embed(figure)
    stack_for_a_phone(figure)
    return wide, figures.embed(figure)


def _write_rows(path: Path, rows: list[Row]) -> None:
    first_columns = ",".join(list(rows[0])[:2])
    check_own_kind(path, Kind("the paper's table of that name", re.escape(first_columns).encode()), "--out")
    with writing_to(path), path.open("w", encoding="utf-8", newline="") as file:
        write_csv(rows, rows[0].keys(), file)


def _claim_row(claim: Claim) -> Row:
    computed, verdict = claim.inferred or (None, None)
    inferred = {"inferred_computed": computed, "inferred_verdict": verdict}
    return {"claim": claim.name, "paper": claim.paper, **claim.finding._asdict(), **inferred}
