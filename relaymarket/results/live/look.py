"""One look for the page's plots: large type, and colours that survive colour blindness."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

from bokeh.core.properties import value
from bokeh.models import BasicTickFormatter, ColumnDataSource
from bokeh.plotting import figure

INK, BLUE, GREY, FAINT = "#1a1a1a", "#0F4C81", "#6b7280", "#d5d9df"
ALARM = "#C2300B"  # kept for rejections, so no user has it
USER_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#6A51A3", "#8C6D31", "#94A61B"
RELAY_COLOURS = BLUE, "#8A5A00", "#005F46", "#7A2E6B", "#4B5563"
FONT = "system-ui, sans-serif"
TEXT_SIZE = "0.85rem"  # the page scales its rem with the window, so plots are legible from the back of a room
TEXT: dict[str, Any] = {
    "text_font": value(FONT),
    "text_font_size": TEXT_SIZE,
    "background_fill_color": "white",
    "background_fill_alpha": 0.8,
}


def colours_of(names: Sequence[str]) -> dict[str, str]:
    return dict(zip(names, cycle(USER_COLOURS)))


def relay_colours(names: Iterable[str]) -> dict[str, str]:
    """A lone relay has no name, and no colour."""
    return {name: colour if name else INK for name, colour in zip(names, cycle(RELAY_COLOURS))}


def new_plot(name: str, x_label: str = "", y_label: str = "", **options: Any) -> Any:
    """A plot that fills the place which the page's template gives to `name`."""
    plot = figure(
        name=name,
        sizing_mode="stretch_both",
        tools="",
        toolbar_location=None,
        x_axis_label=x_label,
        y_axis_label=y_label,
        outline_line_color=None,
        min_border_right=14,
        **options,
    )
    plot.grid.grid_line_color = "#eef0f3"
    for axis in plot.axis:
        axis.update(
            axis_line_color=FAINT,
            major_tick_line_color=FAINT,
            minor_tick_line_color=None,
            major_label_text_font=FONT,
            major_label_text_font_size="0.8rem",
            major_label_text_color=GREY,
            axis_label_text_font=FONT,
            axis_label_text_font_size=TEXT_SIZE,
            axis_label_text_font_style="normal",
            axis_label_text_color=GREY,
            axis_label_standoff=2,
        )
        axis.ticker.desired_num_ticks = 4
        if isinstance(axis.formatter, BasicTickFormatter):
            axis.formatter.update(power_limit_low=-5)
    return plot


def new_source(*columns: str) -> Any:
    return ColumnDataSource({name: [] for name in columns})


def fill(source: Any, rows: Sequence[dict[str, Any]]) -> None:
    """Replace a source's data with these rows, which may have further keys."""
    source.data = {name: [row[name] for row in rows] for name in source.data}
