"""A study in pictures."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relay_game import SCHEMES
from relaymarket.pages import figures
from relaymarket.study.sweep import Row, column
from relaymarket.study.trials import MEASURES

AXIS_NAMES = {
    "price": "Price (SNR per unit of power)",
    "sold": "Power sold (× noise power)",
    "revenue": "Revenue (SNR)",
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "rate_spread": "Rate spread, (max − min)/max",
}
CONFIDENCE = 1.96  # standard errors in a 95% interval


def draw_measure(axes: Axes, rows: Sequence[Row], measure: str, against: str) -> None:
    """A line for each scheme in the rows, with 95% confidence intervals."""
    numeric = not any(isinstance(row["value"], str) for row in rows)
    if numeric:
        rows = sorted(rows, key=lambda row: row["value"])
    for index, scheme in enumerate(SCHEMES):
        values = [value if numeric else figures.label(str(value)) for value in column(rows, scheme, "value")]
        if values:
            errors = [CONFIDENCE * error for error in column(rows, scheme, f"{measure}_se")]
            line = figures.series(index)
            line |= {"markerfacecolor": "none", "linestyle": line["linestyle"] if numeric else ""}
            axes.errorbar(
                values, column(rows, scheme, measure), errors, label=SCHEMES[scheme].title, elinewidth=0.8, **line
            )
    axes.set(xlabel=against, ylabel=AXIS_NAMES[measure])
    if _spans_decades([row[measure] for row in rows]):
        axes.set_yscale("log")
    if numeric and _spans_decades([row["value"] for row in rows]):
        axes.set_xscale("log")
    elif all(isinstance(row["value"], int) for row in rows):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _spans_decades(values: list[float]) -> bool:
    return max(values) >= 100 * min(values) > 0


@figures.style()
def study_figure(rows: Sequence[Row], key: str, trials: int, in_milliwatts: bool) -> Figure:
    figure, (*panels, corner) = figures.panels(3, 2)
    for axes, measure in zip(panels, MEASURES, strict=True):
        draw_measure(axes, rows, measure, figures.label(key))
    if in_milliwatts:
        panels[0].set_ylabel("Price (SNR per mW)")
        panels[1].set_ylabel("Power sold (mW)")
    corner.axis("off")
    title = f"Means of {trials:,} trials,\nwith 95% confidence intervals"
    corner.legend(*panels[0].get_legend_handles_labels(), loc="center", title=title, handlelength=3)
    return figure
