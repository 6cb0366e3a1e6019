"""Runs every experiment, and writes the figures, their data and the page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from protocol.errors import BadInput
from relay_game import SCHEMES
from relaymarket.pages import figures
from relaymarket.pages.html import render
from relaymarket.paper import drawings, fading_network, misreporting, stale_price, static_network, verdicts
from relaymarket.paper.fading_claims import fading_claims
from relaymarket.paper.static_claims import power_claims, price_claims
from relaymarket.paper.verdicts import Claim
from relaymarket.study.output import progress_bar, write_csv
from relaymarket.study.sweep import Row

PAGE = "index.html"
# The extra studies cost more for each draw, and get one draw for so many trials.
TRIALS_PER_STALE_DRAW, TRIALS_PER_LIE = 10, 250

Drawing = tuple[list[Row], Callable[[list[Row]], Figure]]


def reproduce(out: Path, trials: int, seed: int) -> list[Row]:
    """Fills the folder, and returns a row for each claim."""
    _prepare(out)
    stale_draws, lie_draws = trials // TRIALS_PER_STALE_DRAW, trials // TRIALS_PER_LIE
    with progress_bar("Experiments and figures", 4) as advance:
        fading = fading_network.simulate(trials, seed)
        advance(2)
        stale, lies = stale_price.simulate(stale_draws, seed), misreporting.simulate(lie_draws, seed)
        advance(1)
        extra: dict[str, Drawing] = {
            "stale-price": (stale, drawings.stale_price),
            "misreporting": (lies, drawings.misreporting),
        }
        images = {name: _publish(out, name, *drawing) for name, drawing in (_of_the_paper(fading) | extra).items()}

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
        seed=seed,
        claims=claims,
        every_claim=every_claim,
        verdicts=verdicts,
        images=images,
        fading=fading,
        network=static_network,
        table=table,
        stale=stale,
        stale_draws=stale_draws,
        lies=lies,
        lie_draws=lie_draws,
        lie_reach=misreporting.REACH,
    )
    (out / PAGE).write_text(page, encoding="utf-8")
    return claim_rows


def _prepare(out: Path) -> None:
    """Our own earlier results may be replaced, but nobody else's page."""
    if out.exists() and not out.is_dir():
        raise BadInput(f"{out} is a file, and is left as it is. Give --out a folder.")
    if (page := out / PAGE).exists() and b"Made by relaymarket" not in page.read_bytes():
        raise BadInput(f"{page} is not from relaymarket, and is left as it is. Give --out another folder.")
    out.mkdir(parents=True, exist_ok=True)


def _of_the_paper(fading: fading_network.FadingResults) -> dict[str, Drawing]:
    def against(name: str) -> Callable[[list[Row]], Figure]:
        return partial(drawings.supply_and_demand, against=name)

    cleared = [row | {"scheme": drawings.CLEARED} for row in fading.by_power_cleared]
    prices, powers = static_network.price_grid(200), static_network.POWERS_DB
    return {
        "relay-power": ([row for row in fading.by_power if row["scheme"] == "ksbs"], against(drawings.RELAY_POWER)),
        "sum-rate-and-fairness": (fading.by_power + cleared, drawings.rate_and_fairness),
        "variance-of-f": (fading.by_variance, against("Variance of f (mean gain to the relay)")),
        "number-of-users": (fading.by_users, against("Number of users")),
        "static-map": (static_network.map_rows(), drawings.network_map),
        "static-price": (static_network.sweep_rows(prices, static_network.STATED_BUDGET, prices), drawings.price_sweep),
        "static-power": (static_network.sweep_rows(powers, 10 ** (powers / 10), "optimal"), drawings.power_sweep),
    }


def _publish(out: Path, name: str, rows: list[Row], draw: Callable[[list[Row]], Figure]) -> str:
    """Writes the rows and their figure, and returns the figure for the page."""
    _write_rows(out / f"{name}.csv", rows)
    figure = draw(rows)
    for suffix in "png", "pdf":
        figures.save(figure, out / f"{name}.{suffix}")
    return figures.embed(figure)


def _write_rows(path: Path, rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(rows, file)


def _claim_row(claim: Claim) -> Row:
    computed, verdict = claim.inferred or (None, None)
    inferred = {"inferred_computed": computed, "inferred_verdict": verdict}
    return {"claim": claim.name, "paper": claim.paper, **claim.finding._asdict(), **inferred}
