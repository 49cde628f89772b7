"""The study's box plots and the page around them."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from nsgp_jax.report import page
from nsgp_jax.report.study import Box, Panel, Section, plot_boxes, study_blocks


def test_a_box_spans_the_quartiles_of_the_finite_values():
    ax = Figure().add_subplot()
    boxes = [Box("a", [1, 2, 3, 4, 1e6, np.nan], published=2.5), Box("empty", [np.inf])]
    assert plot_boxes(ax, boxes) is ax
    (bar,) = ax.patches
    assert (bar.get_x(), bar.get_width()) == (2, 2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "empty"]
    assert ax.get_legend_handles_labels()[1] == ["published"]
    assert ax.get_xlim()[1] < 10


@pytest.mark.parametrize(("low", "scale"), [(1e-3, "log"), (0.5, "linear"), (-1, "linear")])
def test_the_axis_is_logarithmic_for_wide_positive_ranges(low, scale):
    ax = plot_boxes(Figure().add_subplot(), [Box("a", [low, 1, 2])])
    assert ax.get_xscale() == scale


def test_markup_and_dollars_in_labels_are_shown_as_typed():
    text = r"<b>$\oops$ & co"
    panel = Panel(text, text, [Box(text, [1, 2, 3])])
    section = Section(text, [text], [(text, [[text]])], text, [panel])
    html = page.page(text, study_blocks([section], {text: text}, {text: text}))
    assert "<b>" not in html
    assert r"<td>&lt;b&gt;$\oops$ &amp; co</td>" in html
    assert "data:image/png" in html
