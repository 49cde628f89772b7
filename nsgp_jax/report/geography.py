"""What lets a reader place a map: degrees on its edges, a graticule, outlines and a scale bar."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from pyproj.exceptions import ProjError

from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError
from nsgp_jax.report.graticule import Points, View, degree_label, graticule, round_degrees
from nsgp_jax.report.outlines import Kind, outlines

_WIDTHS: dict[Kind, float] = {"states": 0.35, "countries": 0.6, "coasts": 0.8}
_LAYERS = (*_WIDTHS, "graticule", "parallel", "scale")
_STATES_WITHIN = 8_000  # km


def locate(ax: Axes, crs: str) -> None:
    """Draw the geography of axes that are in this projection, and again if their limits change."""
    try:
        _draw(ax, crs)
    except (InputError, ProjError):  # `Sites` takes any text as the name of its plane
        return
    for event in ("xlim_changed", "ylim_changed"):
        ax.callbacks.connect(event, lambda ax: _draw(ax, crs))


def _draw(ax: Axes, crs: str) -> None:
    view = View(crs, *np.transpose([ax.get_xlim(), ax.get_ylim()]))
    for artist in ax.get_children():
        if artist.get_gid() in _LAYERS:
            artist.remove()
    if (window := view.window()) is None:
        return
    _draw_graticule(ax, view, window)
    extent = view.ground(0.5, 0.5) * abs(view.high - view.low).max()
    for kind, width in _WIDTHS.items():
        if kind != "states" or extent < _STATES_WITHIN:
            halo = withStroke(linewidth=width + 0.9, foreground="white", alpha=0.45)
            lines = view.trace(outlines(kind, window, extent))
            _add_lines(ax, lines, gid=kind, edgecolor="0.15", lw=width, path_effects=[halo])
    _draw_scale(ax, view)


def _add_lines(ax: Axes, points: Points, **style: Any) -> None:
    """Unlike a plot, this leaves the limits alone."""
    if len(points):
        patch = PathPatch(Path(points), fill=False, joinstyle="round", zorder=1.5, **style)
        ax.add_artist(patch).set_in_layout(False)


def _draw_graticule(ax: Axes, view: View, window: np.ndarray) -> None:
    levels = [round_degrees(*ends) for ends in window.T]
    polar = np.ptp(window[:, 0]) > 359 and not on_sphere(view.crs)
    if polar:  # few meridians meet any one edge
        levels[0] = np.arange(-150.0, 181, 30)
    lines = view.trace(graticule(window, *levels))
    _add_lines(ax, lines, gid="graticule", edgecolor="0.55", lw=0.4, alpha=0.6)
    met = [[view.crossings(edge, k, levels[k]) for k in (0, 1)] for edge in (0, 1)]
    # Where north is to one side, meridians meet the side of the map and parallels its foot.
    turned = len(met[0][1]) + len(met[1][0]) > len(met[0][0]) + len(met[1][1]) + 1
    for edge, axis in enumerate((ax.xaxis, ax.yaxis)):
        family = edge ^ turned
        ticks = _Ticks({at: degree_label(level, family) for at, level in met[edge][family].items()})
        axis.set_major_locator(ticks)
        axis.set_major_formatter(ticks.label)
        axis.set_label_text(("longitude", "latitude")[family])
    for level in {*levels[1]} - {-90, 90, *met[1 - turned][1].values()} if polar else ():
        place = view.place(np.array([[30, level]]))[0]
        halo = withStroke(linewidth=2, foreground="white")
        ax.annotate(degree_label(level, 1), place, fontsize=7, gid="parallel", path_effects=[halo])
    ax.format_coord = partial(_position, view)  # type: ignore[method-assign]


def _position(view: View, x: float, y: float) -> str:
    """Say where the pointer is, in a window."""
    lon, lat = view.degrees(np.array([[x, y]]))[0].round(4)
    return f"{degree_label(lon, 0)}, {degree_label(lat, 1)}"


class _Ticks(ticker.Locator):
    """Labelled places, less those whose labels would touch at the size that the axes end up."""

    def __init__(self, labels: dict[float, str]) -> None:
        self.labels = labels

    def label(self, place: float, _: object) -> str:
        return self.labels.get(place, "")

    def __call__(self) -> list[float]:
        axis: Any = self.axis
        letters = max(map(len, self.labels.values()), default=0) if axis.axis_name == "x" else 2
        # Matplotlib counts room for labels of three ems along x, and of two along y.
        room = max(axis.get_tick_space(), 1) * (3 if axis.axis_name == "x" else 2)
        gap, kept = np.ptp(axis.get_view_interval()) * 0.7 * letters / room, [-np.inf]
        for place in sorted(self.labels):
            kept += [place] * bool(place - kept[-1] >= gap)
        return kept[1:]


def _draw_scale(ax: Axes, view: View) -> None:
    """The bar is true in the middle of the map, whose latitude is named if the scale varies."""
    unit = view.ground(0.5, 0.5)
    most = unit * abs(view.high - view.low)[0] / 4
    if not most > 0:
        return
    decade = 10 ** np.floor(np.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    label = f"{length:,.0f} km" if length >= 1 else f"{1000 * length:g} m"
    if not np.allclose([view.ground(0.1, up) for up in (0.1, 0.9)], unit, rtol=0.05):
        latitude = round(view.degrees(view.at(0.5, 0.5))[0, 1])
        label += f" at {degree_label(latitude, 1) if abs(latitude) > 4 else 'the equator'}"
    label += ", left to right" * (ax.get_aspect() == "auto")
    font = FontProperties(size=7)
    bar = AnchoredSizeBar(
        ax.transData, length / unit, label, "lower left", 0.25, 0.4, fontproperties=font
    )
    bar.size_bar.get_children()[0].set_linewidth(2)
    bar.patch.set(alpha=0.75, linewidth=0)
    ax.add_artist(bar).set(gid="scale", in_layout=False)
