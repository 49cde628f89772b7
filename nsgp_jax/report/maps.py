"""Maps of what a fit predicts: values, variances, kriging weights and sample paths."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import ArrayLike

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.coverage import far_from
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.core.transforms import LOGARITHMS
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.model import Model
from nsgp_jax.parts.covariances import take_rows
from nsgp_jax.prediction.process import predict
from nsgp_jax.prediction.simulation import simulate
from nsgp_jax.prediction.structure import krige_rows, local_at, variance_field
from nsgp_jax.prediction.targets import Places, as_sites, targets_of
from nsgp_jax.report import drawing, units
from nsgp_jax.report.charts import chart, chart_centre, chart_mesh, sites_at
from nsgp_jax.report.drawing import BLUE, RED, axes, label_plane, length_label
from nsgp_jax.report.draws import check_fit, each_draw, lighter, member_with, variance_varies
from nsgp_jax.report.moments import moment_of
from nsgp_jax.report.page import colour
from nsgp_jax.report.places import MANY_SITES, is_crowded, mesh, sample

Shown = Literal["mean", "sd"]
_CROWDED_MESH = 160
_NEAREST = 300
_EXTENDS = ("neither", "min", "max", "both")


class Surface(NamedTuple):
    """An estimate on a mesh, or at scattered points if `points` is a plain list of them.

    Attributes:
        band: The limits of a 95% interval, along a line only.
        observed: The sites' own values, if they are on the scale of the mean.
        skewed: Whether the values were modelled by their logarithm.
        sampled: Whether the points are a sample of the sites.
        labels: Those of the mean and of its standard deviation, with their units.
    """

    sites: Sites
    points: Float[np.ndarray, "*m d"]
    mean: Float[np.ndarray, " m"]
    sd: Float[np.ndarray, " m"]
    band: Float[np.ndarray, "2 m"] | None
    observed: Float[np.ndarray, " n"] | None
    quantity: str
    when: str = ""
    skewed: bool = False
    sampled: bool = False
    labels: tuple[str, str] = ("", "")


def _where(fit: Fit, at: Places | None, size: int, meshed: bool) -> tuple[Sites, np.ndarray]:
    """Return the places to estimate at, and their places on the map, folded into a mesh if they
    form one. The sites, or a sample of them, stand in where no mesh is possible."""
    own = fit.data.sites
    if at is None and meshed and spans_space(own):
        size = _CROWDED_MESH if is_crowded(own) else size
        return chart_mesh(own, 8 * size if own.coords.shape[1] == 1 else size)
    sites = as_sites(fit, own.select(sample(own.coords)) if at is None else at)
    return sites, chart(own, sites.coords)


def places_to_map(fit: Fit, at: Places | None, size: int) -> tuple[Sites, np.ndarray]:
    """The same, for what does not depend on the mean."""
    of_mean = len(fit.model.mean.covariates) + len(fit.model.mean.changing)
    return _where(fit, at, size, len(fit.model.needed_columns) == of_mean)


def _is_sample(fit: Fit, at: Places | None, points: np.ndarray) -> bool:
    return (
        at is None
        and points.ndim == 2
        and points.shape[1] > 1
        and len(points) < len(fit.data.sites)
    )


def predicted_surface(fit: Fit, time: Any = None, at: Places | None = None) -> Surface:
    """Predict one time."""
    check_fit(fit)
    moment, data = moment_of(fit, time), fit.data
    sites, points = _where(fit, at, 56, not fit.model.needed_columns)
    found, band = predict(lighter(fit), sites, times=moment.times), None
    mean, variance = found.mean.ravel(), found.variance.ravel()
    if points.shape[-1] == 1:
        band = found.quantile([0.025, 0.975]).reshape(2, -1)
    surface = Surface(data.sites, points, mean, variance**0.5, band, moment.observed, "prediction")
    return surface._replace(
        when=moment.caption,
        skewed=fit.model.transform in LOGARITHMS,
        sampled=_is_sample(fit, at, points),
        labels=(units.value_label(data, "prediction"), units.sd_label(data)),
    )


def variance_surface(fit: Fit, at: Places | None = None) -> Surface:
    """Estimate the variance of the process."""
    member_with(
        fit,
        variance_varies,
        "this model has one variance everywhere; fit one with a variance field",
    )
    sites, points = places_to_map(fit, at, 48)
    found, transform = variance_field(lighter(fit, 200), sites), fit.model.transform
    quantity = "variance" + f" of {transform} values" * (transform != "none")
    band = np.stack([found.lower, found.upper])
    surface = Surface(fit.data.sites, points, found.mean, found.sd, band, None, quantity)
    label = partial(units.variance_label, fit.data, transform)
    labels = label("variance"), label("sd of the variance")
    return surface._replace(sampled=_is_sample(fit, at, points), labels=labels)


def draw_surface(surface: Surface, ax: Axes | None = None, *, show: Shown = "mean") -> Axes:
    """Draw a surface's mean or its standard deviation."""
    ax, is_mean = axes(ax), show == "mean"
    values, observed = (surface.mean, surface.observed) if is_mean else (surface.sd, None)
    variance = surface.observed is None
    label = surface.labels[not is_mean]
    title = surface.quantity.capitalize() if is_mean else f"Uncertainty of the {surface.quantity}"
    places = sites_at(surface.sites, surface.points.reshape(len(values), -1))
    far = far_from(surface.sites, places.coords)
    trusted = ~far | far.all()  # extrapolations would use up the colours
    logarithmic = variance and 0 < 30 * values[trusted].min() < values[trusted].max()
    if surface.points.shape[-1] == 1:
        _draw_line(ax, surface, values, surface.band if is_mean else None, observed)
        if _veil(ax, surface, far) or (is_mean and surface.band is not None):
            drawing.legend(ax)
        ax.set(xlabel=length_label("x", surface.sites), ylabel=label, title=title + surface.when)
        ax.set_yscale("log" if logarithmic else "linear")
        return ax

    low, high = values[trusted].min(), values[trusted].max()
    if surface.skewed and 0 <= 30 * low < high:  # colour the top four decades
        low, values, logarithmic = max(low, high / 1e4), np.maximum(values, high / 1e4), True
        observed = None if observed is None else np.maximum(observed, values.min())
    levels = np.asarray(MaxNLocator(14).tick_values(low, max(high, low + 1e-6 * abs(low))))
    scale = Normalize(levels[0], levels[-1])
    if logarithmic:
        levels = np.asarray(LogLocator(subs=(1, 2, 5), numticks=99).tick_values(low, 10 * high))
        levels = levels[(levels >= low / 2.5) & (levels <= high * 2.5)]
        scale = LogNorm(levels[0], levels[-1])
    colours: dict[str, Any] = {"cmap": "viridis" if is_mean else "cividis", "norm": scale}
    beyond = _EXTENDS[2 * (values.max() > levels[-1]) + (values.min() < levels[0])]
    x, y, coords = surface.points[..., 0], surface.points[..., 1], chart(surface.sites)
    if x.ndim == 1:
        area, many = 2 * drawing.marker_area(len(x)), len(x) > MANY_SITES
        small: dict[str, Any] = {"linewidths": 0, "rasterized": True} if many else {}
        drawn: Any = ax.scatter(x, y, area, values, **colours, **small)
        if surface.sampled:
            drawing.note_sample(ax, len(x), len(coords))
    else:
        drawn = ax.contourf(x, y, values.reshape(x.shape), levels, extend=beyond, **colours)
        if coords.shape[1] == 3:
            title += f", z = {surface.points[0, 0, 2]:.3g}"
        if is_crowded(surface.sites):
            pass  # Dots would hide the map.
        elif observed is None or coords.shape[1] == 3:
            area = drawing.marker_area(len(coords)) / 2
            drawing.mark_sites(ax, coords, s=area, edgecolors="white", linewidths=area / 25)
        else:
            seen, edge = ~np.isnan(observed), 0.5 if len(coords) < 500 else 0.1
            drawing.mark_sites(
                ax, coords[seen], c=observed[seen], edgecolors="white", linewidths=edge, **colours
            )
    if _veil(ax, surface, far):
        drawing.legend(ax, loc="upper right", handletextpad=0.4, borderaxespad=0.3)
    drawing.colour_bar(ax, drawn, label)
    label_plane(ax, surface.sites, title + surface.when)
    return ax


def _veil(ax: Axes, surface: Surface, far: np.ndarray) -> bool:
    """Mark the places that are far from any data, and say whether there are any."""
    points, label = surface.points.reshape(-1, surface.points.shape[-1]), "far from any data"
    if not far.any():
        return False
    style: dict[str, Any] = {"facecolor": "#ffffff66", "edgecolor": "0.4", "linewidth": 0}
    if points.shape[1] == 1:
        order, height = np.argsort(points[:, 0]), ax.get_xaxis_transform()
        style |= {"transform": height, "hatch": "///", "label": label}
        ax.fill_between(points[order, 0], 0, 1, far[order], **style)
    elif surface.points.ndim == 2:
        drawing.mark_sites(ax, points[far], c="0.4", marker="x", linewidths=0.6, label=label)
    else:
        x, y = surface.points[..., 0], surface.points[..., 1]
        inside, fill = 1.0 * far.reshape(x.shape), [style["facecolor"]]
        ax.contourf(x, y, inside, [0.5, 2], colors=fill, hatches=["///"]).set(**style)
        ax.fill([], [], label=label, hatch="///", **style)
    return True


def _draw_line(
    ax: Axes,
    surface: Surface,
    values: np.ndarray,
    band: np.ndarray | None,
    observed: np.ndarray | None,
) -> None:
    order, sites = np.argsort(surface.points[:, 0]), surface.sites.coords[:, 0]
    x = surface.points[order, 0]
    ax.plot(x, values[order], color=BLUE)
    if observed is None:
        ticks = sites[sample(surface.sites.coords)]
        drawing.note_sample(ax, len(ticks), len(sites))
        ax.plot(ticks, np.zeros(len(ticks)), "k|", transform=ax.get_xaxis_transform())
    else:
        drawing.mark_sites(ax, np.column_stack([sites, observed]), label="observed")
    if band is not None:
        ax.fill_between(x, *band[:, order], color=BLUE, alpha=0.2, lw=0, label="95% interval")


@on_host()
def prediction_map(
    fit: Fit,
    ax: Axes | None = None,
    *,
    show: Shown = "mean",
    time: Any = None,
    at: Places | None = None,
) -> Axes:
    """Map the prediction at one time, in the data's own units, under the observed values.

    On a line it is a curve with a 95% band; in three dimensions, the middle horizontal slice.

    Args:
        show: "mean", or "sd" for the standard deviation of a new observation.
        time: One of the data's time labels; by default the last of those with the fewest gaps.
            With autocorrelation, any time. For scattered times too, by default their middle.
        at: Points to colour, in place of a mesh. A mesh has no covariates, so a model that needs
            them is drawn at its own sites by default.
    """
    check_choice("quantity to show", show, Shown)
    return draw_surface(predicted_surface(fit, time, at), ax, show=show)


@on_host()
def variance_map(
    fit: Fit, ax: Axes | None = None, *, show: Shown = "mean", at: Places | None = None
) -> Axes:
    """Map the variance of the process, without its nugget (Damian et al. 2003, figure 14).

    On a line it is a curve with a 95% band; in three dimensions, the middle horizontal slice.

    Args:
        show: "mean", or "sd" for the standard deviation of the estimate.
        at: Points to colour, in place of a mesh.
    """
    check_choice("quantity to show", show, Shown)
    return draw_surface(variance_surface(fit, at), ax, show=show)


def _weights(model: Model, frame: Frame, params: Params, target: Points) -> Float[Array, " n"]:
    kriged = krige_rows(model, frame, params, target, lambda own, _: jnp.diag(1 / own.sd))[0]
    return kriged.mean[0, :, 0] * local_at(model, frame, params, target).moment(1)


def _weights_among(
    model: Model, frame: Frame, params: Params, target: Points, near: Array
) -> Float[Array, " k"]:
    """Return the weights if only the sites `near` had been observed."""
    process = model.at_sites(params, frame).factor.process
    own, noise = take_rows(process.features, near), process.noise + 0 * process.sd
    new = model.features(params, frame, target, model.warp(params, frame, target.coords))
    among = model.process.between(params, own, own) + jnp.diag(noise[near])
    weights = jnp.linalg.solve(among, model.process.between(params, own, new))[:, 0]
    return weights / process.sd[near] * local_at(model, frame, params, target).moment(1)


def _weighs_nearest(fit: Fit) -> bool:
    """Whether kriging weights are worked out from the nearest sites alone."""
    dense = all(member.model.solver.has_matrix for _, member in fit.members)
    return is_crowded(fit.data.sites) or not dense


@on_host()
def kriging_weights(fit: Fit, ax: Axes | None = None, *, at: ArrayLike | None = None) -> Axes:
    """Draw the weight that the prediction at one point gives each site's departure from the mean.

    The weights are those of a time without gaps, averaged over the draws. Of a large network,
    only the nearest 300 sites are used and drawn.

    Args:
        at: The point's coordinates, on the sphere its longitude and latitude; by default the
            centre of the sites.
    """
    check_fit(fit)
    own = fit.data.sites
    centre = sites_at(own, chart_centre(own, fit.frame.centre)[None])
    point = as_sites(fit, centre if at is None else np.reshape(at, (1, -1)))
    weigh: Any = _weights
    near, title = [], "Kriging weights"
    if _weighs_nearest(fit):
        near = [np.argsort(np.linalg.norm(own.coords - point.coords, axis=1))[:_NEAREST]]
        title += f" of the nearest {_NEAREST} sites" * (len(own) > _NEAREST)
        own, weigh = own.select(near[0]), _weights_among
    weights = np.zeros(len(own))
    for share, member in fit.members:
        target = targets_of(member, point, with_mean=False)
        weights += share * each_draw(member, weigh, target, *near, latent=True).mean(axis=0)
    ax = axes(ax)
    if own.coords.shape[1] == 1:
        ax.vlines(own.coords[:, 0], 0, weights, color=BLUE)
        drawing.mark_sites(ax, np.column_stack([own.coords, weights]), c=BLUE)
        ax.axvline(point.coords[0, 0], color=RED, linestyle="--", label="predicted point")
        ax.set(xlabel=length_label("x", own), ylabel="weight", title=title)
    else:
        order = np.argsort(np.abs(weights))
        size = np.abs(weights[order]) / max(np.abs(weights).max(), 1e-300)
        area = drawing.marker_area(len(own)) / 2 + 150 * size
        x, y = chart(own)[order, :2].T
        colours: dict[str, Any] = {"cmap": "RdBu", "norm": CenteredNorm(), "edgecolors": "0.4"}
        dots = ax.scatter(x, y, area, weights[order], linewidths=0.4, **colours)
        cross = chart(own, point.coords)
        drawing.mark_sites(ax, cross, marker="x", s=50, linewidths=1.5, label="predicted")
        drawing.colour_bar(ax, dots, "weight")
        label_plane(ax, own, title)
    drawing.legend(ax, loc="best" if own.coords.shape[1] == 1 else "upper right")
    return ax


@on_host()
def sample_paths(
    fit: Fit,
    ax: Axes | None = None,
    *,
    draws: int = 5,
    conditional: bool = True,
    time: Any = None,
    seed: int = 0,
) -> Axes:
    """Draw realisations of the process, without noise (Huang 2008, figures 2.1 and 2.7 to 2.11).

    In two or three dimensions they run along x through the centre of the sites, and on the sphere
    along its parallel.

    Args:
        conditional: Whether they honour the observed values; see `simulate`.
        time: As in `prediction_map`.
    """
    check_fit(fit)
    moment, own = moment_of(fit, time), fit.data.sites
    if fit.model.needed_columns:
        raise InputError("this model needs covariates, which are not known between the sites")
    x, centre = mesh(chart(own)[:, :1], 250), chart_centre(own, fit.frame.centre)
    points = sites_at(own, np.column_stack([x, np.tile(centre[1:], (len(x), 1))]))
    paths = simulate(
        fit, points, times=moment.times, draws=draws, conditional=conditional, seed=seed
    )
    ax = axes(ax)
    for number, path in enumerate(paths.reshape(draws, len(x))):
        ax.plot(x, path, color=colour(number), linewidth=1)
    if conditional and own.coords.shape[1] == 1:
        drawing.mark_sites(ax, np.column_stack([own.coords, moment.observed]))
    along = "x" if own.coords.shape[1] == 1 else "east" if own.crs else "x through the centre"
    along = f"longitude at {centre[1]:.3g}°N" if on_sphere(own.crs) else length_label(along, own)
    ax.set(xlabel=along, ylabel=units.value_label(fit.data), title="Sample paths" + moment.caption)
    return ax
