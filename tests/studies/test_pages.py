"""The style and template that all pages share."""

import pytest
from browser import texts_in

from relaymarket.results.pages import figures

NAMES = ["$x^$", r"\$5 and $\frac{$", "_hidden", "<b>&amp;</b>", "中继", "المرحل"]


@figures.style()
def with_legend(names):
    figure, (axes,) = figures.panels()
    for index, name in enumerate(names):
        axes.semilogy([1, 100], label=figures.label(name), **figures.series(index))
    axes.legend()
    return figure


@pytest.mark.filterwarnings("error:Glyph")
def test_names_are_drawn_as_written(tmp_path):
    figure = with_legend([*NAMES, "a\x1b\uffff"])
    assert {*NAMES, "a\\x1b\ufffd"} <= set(texts_in(figures.embed(figure)))
    figures.save(figure, tmp_path / "names.png")
    assert (tmp_path / "names.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_name_keeps_both_ends():
    assert figures.label("sensor-" + "x" * 100 + "-17", longest=12) == "sensor…xx-17"


def test_the_same_figure_gives_the_same_bytes():
    assert figures.embed(with_legend(["one"])) == figures.embed(with_legend(["one"]))
