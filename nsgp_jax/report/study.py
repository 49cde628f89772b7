"""A study's box plots, and the body of its HTML report."""

import json
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nsgp_jax.report import page

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24
MOST_BOXES = 40
_CAPTION = (
    "Boxes span the quartiles, with a line at the median. Whiskers reach the furthest value "
    "within 1.5 box lengths, and values beyond them are not drawn. A published mark is the "
    "median where one was given, and otherwise the mean."
)


class Box(NamedTuple):
    """One box: its values, a reference such as the truth, and a published figure."""

    label: str
    values: ArrayLike
    reference: float | None = None
    published: float | None = None


class Panel(NamedTuple):
    """Boxes that share an axis. `reference` is the legend's name for their references."""

    title: str
    quantity: str
    boxes: Sequence[Box]
    reference: str = "truth"


class Section(NamedTuple):
    """A table of text, whose rows come in headed groups, and the panels that go with it."""

    title: str
    header: Sequence[str]
    groups: Sequence[tuple[str, Sequence[Sequence[str]]]]
    note: str = ""
    panels: Sequence[Panel] = ()


def plot_boxes(ax: "Axes", boxes: Sequence[Box], *, reference: str = "truth") -> "Axes":
    """Draw horizontal box plots of the finite values, without outliers as in Huang (2008).

    The axis is logarithmic when all that is drawn is positive and spans a factor of 30.
    """
    from matplotlib.cbook import boxplot_stats

    drawn: list[float] = []
    for row, box in enumerate(boxes):
        values = np.asarray(box.values, dtype=float)
        if not np.isfinite(values).any():
            continue
        (stats,) = boxplot_stats(values[np.isfinite(values)])
        low, q1, median, q3, high = (stats[k] for k in ("whislo", "q1", "med", "q3", "whishi"))
        ax.plot([low, high], [row, row], color="black", linewidth=1, marker="|", zorder=1)
        ax.barh(row, q3 - q1, 0.6, q1, color=page.colour(4), edgecolor="black", zorder=2)
        ax.plot([median, median], [row - 0.3, row + 0.3], color="black", linewidth=2, zorder=3)
        drawn += [low, high]
    marks = {
        reference: ([box.reference for box in boxes], "o", "white"),
        "published": ([box.published for box in boxes], "D", page.colour(1)),
    }
    for label, (figures, marker, fill) in marks.items():
        if known := {row: x for row, x in enumerate(figures) if x is not None}:
            style: dict[str, Any] = {"marker": marker, "color": fill, "edgecolor": "black"}
            ax.scatter(list(known.values()), list(known), 28, label=label, zorder=4, **style)
            drawn += known.values()
    if drawn and 0 < 30 * min(drawn) <= max(drawn):
        ax.set_xscale("log")
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(boxes)), [_label(box.label, 36) for box in boxes])
    ax.set_ylim(len(boxes) - 0.5, -0.5)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    return ax


def plot_panel(ax: "Axes", panel: Panel) -> "Axes":
    """Draw a panel's boxes with its title and the name of its quantity."""
    plot_boxes(ax, panel.boxes[:MOST_BOXES], reference=panel.reference)
    ax.set_title(_label(panel.title, 52), fontsize=9)
    ax.set_xlabel(page.plain_label(panel.quantity), fontsize=9)
    ax.tick_params(which="both", labelsize=8)
    return ax


def study_blocks(
    sections: Sequence[Section],
    facts: Mapping[str, str],
    config: Mapping[str, Any],
    warning: str = "",
) -> Iterator[str]:
    """Yield the report's HTML: the facts of the run, any warning, each table with its plots, and
    the config."""
    yield page.facts(facts)
    if warning:
        yield page.banner("caution", warning)
    for section in sections:
        yield page.heading(section.title)
        yield page.grouped_table(section.header, section.groups)
        yield page.paragraph(section.note)
        if panels := section.panels:
            figure = _figure(panels[:MOST_PANELS])
            yield page.embed_figure(figure, f"Box plots: {section.title}", _CAPTION)
            if len(panels) > MOST_PANELS or any(len(p.boxes) > MOST_BOXES for p in panels):
                yield page.paragraph(
                    f"Only the first {MOST_PANELS} panels and {MOST_BOXES} boxes a panel are drawn."
                )
    yield page.heading("Configuration")
    yield page.folded("Show", json.dumps(config, indent=2, ensure_ascii=False))


def _label(text: str, width: int) -> str:
    return page.plain_label(textwrap.fill(text, width))


def _figure(panels: Sequence[Panel]) -> "Figure":
    from matplotlib.figure import Figure

    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    boxes = min(max(len(panel.boxes) for panel in panels), MOST_BOXES)
    size = (5 + 2.5 * columns, 0.4 + rows * (1.0 + 0.32 * boxes))
    figure = Figure(figsize=size, layout="constrained")
    legend: dict[str, Any] = {}
    for number, panel in enumerate(panels, 1):
        ax = plot_panel(figure.add_subplot(rows, columns, number), panel)
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        figure.legend(handles=legend.values(), loc="outside upper right", ncols=2, frameon=False)
    return figure
