"""One look for every figure, in colours that survive colour blindness. Needs no display, and leaves pyplot alone."""

import re
import warnings
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from protocol.text import plain
from relaymarket.output_files import writing_to

# Okabe and Ito's palette, without its yellow, which is faint on white.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLACK, GREY = "#000000", "#767676"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P")

SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.1,
    "font.size": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.fonttype": "none",  # the browser draws the text, so names show in any script
    "svg.hashsalt": "relaymarket",
    "text.usetex": False,
}
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}  # the same figure gives the same bytes


@contextmanager
def style() -> Iterator[None]:
    """Draw inside this, as `with style():` or `@style()`."""
    with rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(columns: int = 1, rows: int = 1, height: float = 3.2, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a page, and its axes in reading order. `height` is a row's, in inches."""
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def series(index: int) -> dict[str, Any]:
    """Colour, dashes and marker of a line, so that colour alone never has to tell lines apart."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
    }


def label(text: str, longest: int = 40) -> str:
    """A user's text for a title, tick or legend, where it is shown as written."""
    text = re.sub("[\ufffe\uffff]", "\ufffd", plain(text))  # XML has no such characters
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[len(text) - (longest - 1) // 2 :]}"
    # Matplotlib reads $…$ as a formula, and leaves out of a legend whatever starts with an underscore.
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


@style()
def save(figure: Figure, path: Path, dpi: int | None = None) -> None:
    """Write the figure in the format that the file's suffix names."""
    with writing_to(path):
        figure.savefig(path, dpi=dpi, metadata=UNDATED.get(path.suffix.lower()[1:]))


@style()
def embed(figure: Figure) -> str:
    """The figure as the `src` of an image. Draw anything with many thousands of points `rasterized=True`."""
    image = BytesIO()
    figure.savefig(image, format="svg", metadata=UNDATED["svg"])
    return "data:image/svg+xml;base64," + b64encode(image.getvalue()).decode()
