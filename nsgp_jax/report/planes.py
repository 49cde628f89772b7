"""Figures of the warp: the two planes, the biorthogonal grid and the principal axes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from scipy.spatial import KDTree

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.structure import warp
from nsgp_jax.report import drawing
from nsgp_jax.report.charts import chart
from nsgp_jax.report.drawing import BLUE, ORANGE, axes, label_plane, length_label
from nsgp_jax.report.draws import check_fit, each_draw, warped_member
from nsgp_jax.report.places import check_plane, is_crowded, mesh, near_hull, sample, site_indices

_GRID_LINES = 16
_STEPS = 60


@on_host()
def geographic_plane(fit: Fit, ax: Axes | None = None, *, names: bool = False) -> Axes:
    """Draw the sites under a square grid (Damian et al. 2003, figure 11a).

    Sites in three dimensions are seen from above; the sphere is drawn by longitude and latitude.

    Args:
        names: Write each site's name.
    """
    check_fit(fit)
    sites = fit.data.sites
    if sites.coords.shape[1] == 1:
        raise InputError("the geographic plane needs two coordinates, and these sites have one")
    lines, inside = _grid_lines(sites)
    labels = _labels(sites, names)
    ax = _draw_plane(axes(ax), chart(sites), lines, inside, labels)
    label_plane(ax, sites, "Geographic plane")
    return ax


@on_host()
def deformed_plane(fit: Fit, ax: Axes | None = None, *, names: bool = False) -> Axes:
    """Draw the images of the sites and of the square grid (Damian et al. 2003, figure 11b).

    The warp is the estimate or the posterior mean. On a line it is drawn as a graph; of three or
    more dimensions, the first two are drawn.

    Args:
        names: Write each site's name.
    """
    member = warped_member(fit)
    sites = member.data.sites
    if on_sphere(sites.crs):
        raise InputError("the sphere has no deformed plane; correlation_contours shows its warp")
    shown, labels = sites.coords[sample(sites.coords)], _labels(sites, names)
    n, (lines, inside) = len(shown), _grid_lines(sites)
    points = np.vstack([shown, lines.reshape(-1, lines.shape[-1])])
    images, ax = warp(member, points), axes(ax)
    drawing.note_sample(ax, n, len(sites))
    if points.shape[1] == 1:
        graph = np.column_stack([points, images[:, 0]])
        _draw_plane(ax, graph[:n], graph[None, n:], inside, labels)
        x, y = (length_label(name, sites) for name in ("x", "deformed x"))
        ax.set(xlabel=x, ylabel=y, title="Warp")
        return ax
    _draw_plane(ax, images[:n], images[n:].reshape(*inside.shape, images.shape[1]), inside, labels)
    seen = f" (2 of {images.shape[1]} dimensions)" * (images.shape[1] > 2)
    label_plane(ax, sites, "Deformed plane" + seen, deformed=True)
    return ax


def _labels(sites: Sites, wanted: bool) -> Sequence[str]:
    if wanted and is_crowded(sites):
        raise InputError(f"{len(sites):,} sites are too many to name; leave names out")
    return sites.names if wanted else ()


def _grid_lines(sites: Sites) -> tuple[Float[np.ndarray, "l s d"], np.ndarray]:
    """Return points along the lines of a square grid, and which are among the sites."""
    coords = sites.coords
    low, high = coords.min(axis=0), coords.max(axis=0)
    along, lines = np.linspace(low, high, _STEPS), []
    if len(low) == 1:
        return along[None], np.ones((1, _STEPS), bool)
    if len(low) == 3 or not spans_space(sites):
        return np.zeros((0, _STEPS, len(low))), np.zeros((0, _STEPS), bool)
    spans = high - low
    for axis in (0, 1):
        step = (spans.max() if spans.max() < 8 * spans.min() else spans[axis]) / _GRID_LINES
        for level in np.arange(low[axis], high[axis] + step / 100, step):
            lines.append(np.where(np.arange(2) == axis, level, along))
    return np.array(lines), near_hull(sites, np.array(lines))


def _draw_plane(
    ax: Axes, points: np.ndarray, lines: np.ndarray, inside: np.ndarray, names: Sequence[str]
) -> Axes:
    for line, kept in zip(lines, inside, strict=True):
        ax.plot(*np.where(kept, line[:, :2].T, np.nan), color=BLUE, linewidth=0.7, alpha=0.7)
    drawing.mark_sites(ax, points)
    drawing.name_points(ax, points[: len(names)], names)
    return ax


@compiled
def _curves(
    knots: Array, images: Array, starts: Array, length: Array
) -> tuple[Float[Array, "2 m s 2"], Float[Array, "2 m s"]]:
    """Trace both families through each start, with the stretch along each curve."""
    curves = kernels.biorthogonal_grid(knots, images, starts, length, steps=_STEPS)
    jacobians = kernels.tps_jacobian(knots, images, curves.reshape(-1, 2))
    stretches = kernels.principal_axes(jacobians).stretches.reshape(curves.shape)
    return curves, jnp.stack([stretches[0, ..., 0], stretches[1, ..., 1]])


def _spaced(curves: Float[np.ndarray, "m s 2"], inside: np.ndarray, gap: float) -> np.ndarray:
    """Return which points to draw: each curve runs from its start, if that is clear of earlier
    curves, until it leaves the sites or comes close to one."""
    kept = np.zeros_like(inside)
    for number, curve in enumerate(curves):
        room = KDTree(curves[kept]).query(curve)[0]
        if room[_STEPS] > gap:
            clear = inside[number] & (room > gap / 2)
            for half in (np.s_[_STEPS:], np.s_[_STEPS::-1]):
                kept[number, half] = np.logical_and.accumulate(clear[half])
    return kept


@on_host()
def biorthogonal_grid(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the curves of greatest and least stretch (Damian et al. 2001, figure 3).

    They cross at right angles in both planes. Correlation falls fastest along the thick ones.
    """
    member = warped_member(fit)
    sites, frame = member.data.sites, member.frame
    check_plane(sites, "a biorthogonal grid")
    spline = member.model.warp.interpolates and not is_crowded(sites)
    knots = sites.coords if spline else mesh(sites.coords, 14).reshape(-1, 2)
    images, span = warp(member, knots), np.ptp(sites.coords, axis=0).max()
    starts = np.vstack([frame.centre, mesh(sites.coords, 20).reshape(-1, 2)])
    starts = starts[near_hull(sites, starts)]
    starts = starts[np.argsort(np.linalg.norm(starts - frame.centre, axis=1))]
    curves, stretches = jax.device_get(_curves(knots, images, starts, 0.7 * span))

    ax = axes(ax)
    inside = np.stack([_spaced(family, near_hull(sites, family), span / 24) for family in curves])
    kept = inside[..., 1:] & inside[..., :-1]
    segments = np.stack([curves[..., :-1, :], curves[..., 1:, :]], axis=-2)
    scale = Normalize(*np.quantile(stretches[inside], [0.01, 0.99]) * [0.99, 1.01])
    for family, (width, label) in enumerate([(2.0, "greatest stretch"), (0.8, "least stretch")]):
        lines = LineCollection(segments[family][kept[family]], linewidths=width, norm=scale)
        lines.set(array=stretches[family, :, 1:][kept[family]], cmap="viridis", capstyle="round")
        ax.add_collection(lines)
        ax.plot([], [], color="0.3", linewidth=width, label=label)
    drawing.mark_sites(ax, sites.coords, s=drawing.marker_area(len(sites)) / 2)
    drawing.colour_bar(ax, lines, "stretch along the curve")
    _legend_above(ax)
    label_plane(ax, sites, "Biorthogonal grid")
    return ax


def _jacobians(model: Model, frame: Frame, params: Params, points: Array) -> Array:
    return model.warp.jacobians(params, frame, points)


@on_host()
def principal_axes(fit: Fit, ax: Axes | None = None, *, sites: Sequence[str] | None = None) -> Axes:
    """Draw the warp's principal axes at some sites (Damian et al. 2001, figure 5).

    An axis is as long as its stretch. Faint ones are posterior or bootstrap draws.

    Args:
        sites: Their names; by default up to twelve that cover the region.
    """
    member = warped_member(fit)
    own = member.data.sites
    check_plane(own, "a map of principal axes")
    points = own.coords[site_indices(own, sites, 12)]
    draws = each_draw(member, _jacobians, points, bootstrap=True)
    centre = each_draw(member, _jacobians, points) if member.bootstrap else draws
    estimate, ax = _arms(centre.mean(axis=0, keepdims=True)), axes(ax)
    unit = 0.3 * member.frame.radius / np.linalg.norm(estimate, axis=-1).max()
    drawing.mark_sites(ax, own.coords, c="0.7", zorder=1)
    for axis, (colour, label) in enumerate([(BLUE, "greatest stretch"), (ORANGE, "least stretch")]):
        if len(draws) > 1:
            faint = _segments(points, unit * _arms(draws)[:, :, axis])
            ax.add_collection(LineCollection(faint, colors=colour, linewidths=0.6, alpha=0.25))
        bold = _segments(points, unit * estimate[:, :, axis])
        ax.add_collection(LineCollection(bold, colors=colour, lw=2.2, label=label, zorder=3))
    _legend_above(ax)
    label_plane(ax, own, "Principal axes")
    return ax


def _legend_above(ax: Axes) -> None:
    ax.autoscale_view()
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.08 * (high - low))
    drawing.legend(ax, loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)


def _segments(points: Float[np.ndarray, "m 2"], arms: Float[np.ndarray, "K m 2"]) -> list:
    return list(np.stack([points - arms, points + arms], axis=-2).reshape(-1, 2, 2))


def _arms(jacobians: Float[np.ndarray, "K m k 2"]) -> Float[np.ndarray, "K m 2 2"]:
    """Return each principal direction, as a row, times its stretch."""
    _, stretches, directions = np.linalg.svd(jacobians, full_matrices=False)
    return stretches[..., None] * directions
