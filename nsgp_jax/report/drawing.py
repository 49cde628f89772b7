"""What the figures share on the page: axes, labels, markers and colour bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.patheffects import withStroke

from nsgp_jax.core.data import Sites
from nsgp_jax.report.charts import chart
from nsgp_jax.report.geography import locate
from nsgp_jax.report.page import PALETTE, plain_label
from nsgp_jax.report.places import MOST_DOTS, sample

BLUE, ORANGE, GREEN, RED = PALETTE[0], PALETTE[1], PALETTE[2], PALETTE[5]
MOST_NAMES = 25
_SAMPLE = "sample"


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="compressed")[1]


def length_label(text: str, sites: Sites) -> str:
    """Add the unit of length, which is known when the sites were projected."""
    return f"{text} (km)" if sites.crs else text


def label_plane(ax: Axes, sites: Sites, title: str, *, deformed: bool = False) -> None:
    """Name the first two coordinates, and draw them to one scale unless that leaves a sliver.

    Sites on the Earth get its geography.
    """
    x, y = (length_label("deformed " * deformed + name, sites) for name in "xy")
    ax.set(xlabel=x, ylabel=y, title=title)
    spans = np.ptp(chart(sites)[:, :2], axis=0)
    if spans.max() < 8 * spans.min():
        ax.set_aspect("equal")
    if sites.crs and not deformed:
        locate(ax, sites.crs)


def marker_area(count: int) -> float:
    """Return a marker's area in square points, smaller for more sites."""
    return float(np.clip(1800 / max(count, 1), 3, 30))


def mark_sites(ax: Axes, points: Float[np.ndarray, "n k"], **style: Any) -> None:
    """Draw a dot at each site, or at a sample of very many."""
    plain: dict[str, Any] = {
        "s": marker_area(len(points)),
        "c": "black",
        "linewidths": 0,
        "zorder": 3,
    }
    if len(points) > MOST_DOTS:
        note_sample(ax, MOST_DOTS, len(points))
        points, plain["rasterized"] = points[sample(points)], True
    ax.scatter(points[:, 0], points[:, 1], **plain | style)


def note_sample(ax: Axes, shown: int, total: int) -> None:
    """Say in a corner that only some of the sites are drawn, if so."""
    if shown < total:
        text = ax.annotate(
            f"a random {shown:,} of {total:,} sites",
            (1, 0),
            xycoords="axes fraction",
            xytext=(-3, 3 + 10 * len(samples_noted(ax))),
            textcoords="offset points",
            ha="right",
            fontsize=7,
            zorder=6,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
        text.set_gid(_SAMPLE)


def samples_noted(ax: Axes) -> list[str]:
    """Return what `note_sample` wrote."""
    return [text.get_text() for text in ax.texts if text.get_gid() == _SAMPLE]


def name_points(ax: Axes, points: Float[np.ndarray, "n k"], names: Sequence[str]) -> None:
    """Write each name beside its point, on the side that has more room."""
    middle = np.mean(ax.get_xlim())
    for point, name in zip(points, names, strict=True):
        left = point[0] > middle
        ax.annotate(
            plain_label(name if len(name) <= 24 else name[:23] + "…"),
            (point[0], point[1]),
            xytext=(-4 if left else 4, 3),
            textcoords="offset points",
            ha="right" if left else "left",
            fontsize=7,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )


def colour_bar(ax: Axes, drawn: ScalarMappable, label: str) -> None:
    """Put a colour bar beside the axes, as tall as they are."""
    beside = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(drawn, cax=beside, label=label, format="%.4g")


def legend(ax: Axes, **options: Any) -> None:
    """Add a small legend."""
    ax.legend(fontsize=8, framealpha=0.85, **options)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, at 1, 2 and 5 if it spans few decades."""
    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
