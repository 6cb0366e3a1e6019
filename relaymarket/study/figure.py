"""A study's figure: which panels it has, and how they lie on a page or in one column of a paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from protocol.errors import BadInput
from relay_game import Scheme
from relaymarket.output_files import FIGURE, check_own_kind
from relaymarket.results.pages import figures
from relaymarket.study.labels import AXIS_NAMES, key_name, measure_name, point_name
from relaymarket.study.plot import Line, draw_lines, draw_map, draw_rates, is_number, shows
from relaymarket.study.setting import Setting
from relaymarket.study.summary import Asked, measure_names
from relaymarket.study.sweep import Row

COLUMN_WIDTH = 3.5  # inches
COLUMN_DPI = 300
IN_COLUMN: dict[Any, Any] = {
    "font.size": 8,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "figure.constrained_layout.h_pad": 0.03,
    "figure.constrained_layout.w_pad": 0.03,
}
MOST_LINES = 6  # Two numeric keys become a map if the second has more values than this.


@dataclass(frozen=True)
class StudyFigure:
    path: Path
    settings: Sequence[Setting]
    asked: Asked
    measures: list[str]
    in_column: bool
    is_map: bool

    @figures.style()
    def draw(self, rows: list[Row], trials: int) -> None:
        """Every row has `vary`, and the counts of `rates` if they are shown."""
        with rc_context(IN_COLUMN if self.in_column else {}):
            figure = self._maps(rows) if self.is_map else self._panels(rows)
            if not self.in_column:
                figure.supxlabel("\n".join(fill(note, 150) for note in self._notes(rows, trials)), fontsize="small")
            figures.save(figure, self.path, dpi=COLUMN_DPI if self.in_column else None)

    @property
    def _schemes(self) -> list[Scheme]:
        return list({scheme.name: scheme for setting in self.settings for scheme in setting.schemes}.values())

    def _panels(self, rows: list[Row]) -> Figure:
        figure, panels = self._grid(len(self.measures), columns=3)
        first_key, *other_keys = self.settings[0].point
        for measure, axes in zip(self.measures, panels, strict=True):
            if measure == "rates":
                draw_rates(axes, self._lines(rows, [first_key, *other_keys]))
            else:
                draw_lines(axes, self._lines(rows, other_keys), self._column(measure))
                axes.set(xlabel=self._key_label(first_key), ylabel=self._measure_label(measure))
        # The rates have lines of their own, and so cannot share the legend of other panels.
        of_means = [axes for measure, axes in zip(self.measures, panels, strict=True) if measure != "rates"]
        _add_legend(figure, of_means or panels)
        if of_means and len(of_means) < len(panels):
            panels[self.measures.index("rates")].legend(fontsize="x-small", loc="lower right")
        return figure

    def _lines(self, rows: list[Row], keys: list[str]) -> list[Line]:
        """One for each scheme at each combination of these keys' values."""
        lines: dict[str, Line] = {}
        schemes = {scheme.name: scheme for scheme in self._schemes}
        for row in rows:
            scheme, point = schemes[row["scheme"]], {key: row["vary"][key] for key in keys}
            parts = [scheme.title if len(schemes) > 1 or not keys else "", point_name(point, self.settings[0])]
            line = Line(", ".join(filter(None, parts)), scheme, [])
            lines.setdefault(repr((point, scheme.name)), line).rows.append(row)
        return list(lines.values())

    def _maps(self, rows: list[Row]) -> Figure:
        """A map for each measure and scheme. Those of one measure share their colours."""
        is_against_first = self.asked.paired and not self.asked.paired_by and len(self._schemes) > 1
        schemes = self._schemes[1:] if is_against_first else self._schemes
        maps = [(measure, scheme) for measure in self.measures for scheme in schemes if shows(scheme, measure)]
        figure, panels = self._grid(len(maps), columns=3)
        across, up = map(self._key_label, self.settings[0].point)
        for (measure, scheme), axes in zip(maps, panels, strict=True):
            column, drawn = self._column(measure), [each.name for shown, each in maps if shown == measure]
            heights = [row[column] for row in rows if row["scheme"] in drawn and row[column] is not None]
            colours = Normalize(min(heights, default=0), max(heights, default=1))
            mesh = draw_map(axes, [row for row in rows if row["scheme"] == scheme.name], column, colours)
            figure.colorbar(mesh, ax=axes, label=self._measure_label(measure))
            axes.set(xlabel=across, ylabel=up, title=figures.label(scheme.title) if len(self._schemes) > 1 else "")
        return figure

    def _grid(self, count: int, columns: int) -> tuple[Figure, list[Axes]]:
        if self.in_column:
            figure = Figure(figsize=(COLUMN_WIDTH, 2.3 * count), layout="constrained")
            return figure, list(figure.subplots(count, squeeze=False).flat)
        figure, panels = figures.panels(columns, ceil(count / columns), height=2.9)
        for axes in panels[count:]:
            axes.remove()
        return figure, panels[:count]

    def _column(self, measure: str) -> str:
        return f"{measure}_diff" if self.asked.paired and measure != "lying_gain" else measure

    def _measure_label(self, measure: str) -> str:
        name = measure_name(measure, self.settings[0], is_difference=self._column(measure) != measure)
        return figures.label(name, longest=50)

    def _key_label(self, key: str) -> str:
        return figures.label(key_name(key, self.settings[0]), longest=50)

    def _notes(self, rows: list[Row], trials: int) -> list[str]:
        notes = [f"Means of {trials:,} {'episodes' if self.asked.episodes else 'trials'}."]
        if not self.is_map:
            lack_errors = any(row["price_se"] is None for row in rows)
            notes[0] += f" Bars are 95% confidence intervals{', where they are known' * lack_errors}."
        if key := self.asked.paired_by:
            first = point_name({key: self.settings[0].point[key]}, self.settings[0])
            notes.append(f"Δ is the difference from {figures.label(first)}.")
        elif self.asked.paired:
            notes.append(f"Δ is the difference from {figures.label(self._schemes[0].title)}.")
        for scheme in self._schemes:
            if not scheme.voluntary:
                notes.append(f"{figures.label(scheme.title)}: rates only, as it hands out power that nobody would buy.")
        return notes


def plan_figure(
    path: Path, settings: Sequence[Setting], asked: Asked, lying: bool, show: list[str], as_map: bool | None
) -> StudyFigure:
    """Refuses what cannot be drawn, before any work is done."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or not path.parent.is_dir() or path.is_dir():
        raise BadInput(f"--plot {path}: name a .png, .pdf or .svg file in a folder that exists.")
    check_own_kind(path, FIGURE, "--plot")
    known = [name for name in measure_names(settings, asked) if name != "unsettled"] + ["lying_gain"] * lying
    measures = list(dict.fromkeys(name.removesuffix("_diff") if asked.paired else name for name in show))
    schemes = [scheme for setting in settings for scheme in setting.schemes]
    for name in measures:
        if name not in (*known, "rates"):
            remedy = f"Choose from {', '.join(known)} and rates. Others need --outage, --lying or --measure."
            raise BadInput(f"--show: this study has no measure {name!r:.40}. {remedy}")
        if not any(shows(scheme, name) for scheme in schemes):
            raise BadInput(f"--show {name}: {schemes[0].name} sells nothing. Show a rate, or add a scheme.")
    if not measures:
        has_cost = any(relay.model.cost for setting in settings for relay in setting.each_relay)
        hidden = "rejected", "revenue" if has_cost else "profit"
        measures = [name for name in (*AXIS_NAMES, *asked.own_measures) if name in known and name not in hidden]

    each_key = [{str(setting.point[key]) for setting in settings} for key in settings[0].point]
    are_numbers = all(is_number(value) for setting in settings for value in setting.point.values())
    can_map = len(each_key) == 2 and are_numbers and min(map(len, each_key)) > 1 and "rates" not in measures
    if as_map and not can_map:
        raise BadInput("--map needs two --vary, each with two numbers or more, and cannot show rates.")
    is_map = can_map and len(each_key[1]) > MOST_LINES if as_map is None else as_map
    return StudyFigure(path, settings, asked, measures, in_column=bool(show), is_map=is_map)


def _add_legend(figure: Figure, panels: list[Axes]) -> None:
    """Above the panels, where it hides no line, in as many columns as fit. The figure grows by its height."""
    fullest = max((axes.get_legend_handles_labels() for axes in panels), key=lambda entries: len(entries[0]))
    handles, labels = fullest
    labels = [fill(label, 48) for label in labels]
    for columns in range(min(len(labels), 4), 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, handlelength=3, columnspacing=1, borderpad=0
        )
        size = legend.get_window_extent()
        if size.width < 0.96 * figure.bbox.width or columns == 1:
            figure.set_figheight(figure.get_figheight() + size.height / figure.dpi)
            return
        legend.remove()
