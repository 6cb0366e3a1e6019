"""A study in pictures."""

from collections.abc import Collection, Sequence
from pathlib import PurePath
from textwrap import fill
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from protocol.rule_names import names_rule, rule_name
from relay_game import SCHEMES, Scheme
from relaymarket.results.pages import figures
from relaymarket.study.setting import Setting
from relaymarket.study.sweep import Row, column

AXIS_NAMES = {
    "price": "Price (SNR per unit of power)",
    "sold": "Power sold (× noise power)",
    "revenue": "Revenue (SNR)",
    "profit": "Profit (SNR)",
    "surplus": "Users' surplus (SNR)",
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "rate_spread": "Rate spread, (max − min)/max",
    "k": "k, the least share of ideal surplus",
    "steps": "Steps of negotiation",
    "lying_gain": "Gain from the best lie",
}
WITHOUT_TRADE = ("sum_rate", "rate_spread")  # the measures that mean something for power that nobody would buy
CONFIDENCE = 1.96  # standard errors in a 95% interval


def draw_measure(
    axes: Axes, rows: Sequence[Row], measure: str, against: str, schemes: Collection[Scheme] = SCHEMES.values()
) -> None:
    """A line for each scheme in the rows, with 95% confidence intervals."""
    numeric = all(isinstance(row["value"], int | float) for row in rows)
    places = list(dict.fromkeys(str(row["value"]) for row in rows))
    if numeric:
        rows = sorted(rows, key=lambda row: row["value"])
    rows = [row for row in rows if row[measure] is not None]
    drawn = []
    for index, scheme in enumerate(schemes):
        values, means = column(rows, scheme.name, "value"), column(rows, scheme.name, measure)
        if values and (scheme.voluntary or measure in WITHOUT_TRADE):
            errors = [CONFIDENCE * error for error in column(rows, scheme.name, f"{measure}_se")]
            line: dict[str, Any] = figures.series(index) | {"markerfacecolor": "none"}
            if not numeric:
                # The schemes stand side by side, so that none hides another.
                shift = 0.6 * ((index + 0.5) / len(schemes) - 0.5)
                values = [places.index(str(value)) + shift for value in values]
                line["linestyle"] = ""
            axes.errorbar(values, means, errors, label=figures.label(scheme.title, longest=30), elinewidth=0.8, **line)
            drawn += means
    axes.set(xlabel=against, ylabel=AXIS_NAMES[measure])
    if measure == "lying_gain":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif _spans_decades(drawn):
        axes.set_yscale("log")
    if not numeric:
        _name_places(axes, places)
    elif _spans_decades([row["value"] for row in rows]):
        axes.set_xscale("log")
    elif all(isinstance(row["value"], int) for row in rows):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _name_places(axes: Axes, places: list[str]) -> None:
    names = [rule_name(place) if names_rule(place) else PurePath(place).name or place for place in places]
    labels = [figures.label(name, longest=24) for name in names]
    slanted = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 28 else {}
    axes.set_xticks(range(len(labels)), labels, **slanted)  # type: ignore[arg-type]
    axes.set_xlim(-0.5, len(labels) - 0.5)


def _spans_decades(values: list[float]) -> bool:
    return bool(values) and max(values) >= 100 * min(values) > 0


@figures.style()
def study_figure(rows: Sequence[Row], setting: Setting, key: str, trials: int) -> Figure:
    figure, panels = figures.panels(3, 3, height=2.9)
    measures = [measure for measure in AXIS_NAMES if measure in rows[0]]
    measures.remove("profit" if all(row["profit"] == row["revenue"] for row in rows) else "revenue")
    by_measure = dict(zip(measures, panels, strict=False))
    for measure, axes in by_measure.items():
        draw_measure(axes, rows, measure, figures.label(key), setting.schemes)
    if setting.scenario.in_milliwatts:
        by_measure["price"].set_ylabel("Price (SNR per mW)")
        by_measure["sold"].set_ylabel("Power sold (mW)")
    if key == "utility" or setting.model.utility != "snr":
        unit = "bit/s/Hz" if key != "utility" and setting.model.utility == "rate" else "utility"
        for axes in by_measure.values():
            axes.set_ylabel(axes.get_ylabel().replace("SNR", unit))

    for axes in panels[len(measures) :]:
        axes.axis("off")
    notes = [f"Means of {trials:,} trials, with 95% confidence intervals."]
    for scheme in setting.schemes:
        if not scheme.voluntary:
            notes.append(f"{figures.label(scheme.title)}: rates only, as it hands out power that nobody would buy.")
    legend = panels[len(measures)].legend(
        *by_measure["sum_rate"].get_legend_handles_labels(),
        loc="center",
        title="\n".join(fill(note, width=32) for note in notes),
        alignment="left",
        handlelength=2.5,
        fontsize="small",
        title_fontsize="small",
    )
    legend.set_in_layout(False)
    return figure
