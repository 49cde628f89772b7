"""Figures of how correlation falls with distance: curves, dispersion clouds and contours."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.parameters import Params, without_suffix
from nsgp_jax.core.projection import EARTH_RADIUS, on_sphere
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.wls.dispersions import Dispersions, sample_dispersions
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import model_values
from nsgp_jax.prediction.structure import warp
from nsgp_jax.prediction.targets import targets_of
from nsgp_jax.report import drawing
from nsgp_jax.report.charts import chart, chart_mesh
from nsgp_jax.report.drawing import BLUE, GREEN, ORANGE, RED, axes, length_label
from nsgp_jax.report.draws import check_fit, each_draw, is_warped, member_with, warped_member
from nsgp_jax.report.places import check_plane, is_crowded, sample, site_indices

_MOST_PAIRS = 20_000
_PAIRED_IN_A_CROWD = 1_000
_dispersions = compiled(sample_dispersions)


def _by_distance(fit: Fit) -> bool:
    return fit.model.by_distance


def _distance_label(fit: Fit, deformed: bool) -> str:
    sites = fit.data.sites
    if on_sphere(sites.crs):
        return length_label("chordal distance" + " after the warp" * deformed, sites)
    return length_label("distance" + " in the deformed plane" * deformed, sites)


def _correlations(model: Model, frame: Frame, params: Params, distances: Array) -> list[Array]:
    """Return the correlation of Z; with a full-rank field, those of alpha and of s Z too."""
    rho = model.correlation(without_suffix(params, "_z"), distances)
    if not model.field or model.field.rank is not None:
        return [rho]
    alpha = model.field.correlation(model.field.own(params), distances)
    return [rho, alpha, kernels.shp_correlation(rho, alpha, params["tau2"])]


def _longest_distance(fit: Fit) -> float:
    """A crowd can resolve a range far shorter than its region, so its curves end as they fade."""
    longest = 2.5 * float(fit.frame.radius)
    if on_sphere(fit.data.sites.crs):
        longest = min(longest, 2 * EARTH_RADIUS)
    if not is_crowded(fit.data.sites):
        return longest
    distances = longest * np.geomspace(1e-4, 1, 150)
    highest = np.max(each_draw(fit, _correlations, distances), axis=(0, 1))
    return float(distances[highest < 0.005].min(initial=longest))


@on_host()
def correlation_curves(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw correlation against distance, without the nugget or site effects.

    With a full-rank variance field, those of the log variance and of the process averaged over
    the field are drawn too (Huang 2008, eq. 2.2 and figure 2.4). Bands hold 95% of the draws.
    """
    member = member_with(fit, _by_distance, "this model's correlation is no function of distance")
    distances = _longest_distance(member) * np.linspace(0, 1, 150) ** 2
    curves, ax = each_draw(member, _correlations, distances, bootstrap=True), axes(ax)
    centres = each_draw(member, _correlations, distances) if member.bootstrap else curves
    styles = [("process", BLUE, "-"), ("log variance", ORANGE, "--"), ("unconditional", GREEN, ":")]
    for draws, centre, (label, colour, dashes) in zip(curves, centres, styles, strict=False):
        ax.plot(distances, centre.mean(axis=0), dashes, color=colour, linewidth=2, label=label)
        if len(draws) > 1:
            band = np.quantile(draws, [0.025, 0.975], axis=0)
            ax.fill_between(distances, *band, color=colour, alpha=0.18, linewidth=0)
    ax.set(xlabel=_distance_label(member, is_warped(member)), xlim=(0, distances[-1]))
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.set(ylabel="correlation", title="Correlation by distance")
    drawing.legend(ax, loc="upper right")
    return ax


def observed_dispersions(fit: Fit, among: np.ndarray | None = None) -> Dispersions:
    """Return the sample dispersions of all or some sites, on the model's scale, less any harmonics
    in time."""
    if fit.data.sample_size < 4:
        raise InputError(f"dispersions need 4 or more times, and there are {fit.data.sample_size}")
    with on_host():
        values = fit.model.mean.without_waves(fit.frame, model_values(fit.model, fit.data))
        return jax.device_get(_dispersions(values if among is None else values[:, among]))


def _variogram(model: Model, frame: Frame, params: Params, distances: Array) -> Array:
    """Return the dispersion between two sites that have the median share of noise."""
    total = jnp.median(model.at_sites(params, frame).factor.process.variances())
    return 2 * (1 - model.correlation(without_suffix(params, "_z"), distances) / total)


@on_host()
def dispersion_cloud(fit: Fit, ax: Axes | None = None, *, deformed: bool = False) -> Axes:
    """Draw each pair's sample dispersion, 2 (1 - r), against its distance.

    This is the form that Meiring's slides give to figure 8 of Damian et al. (2001). The fitted
    variogram is drawn in the plane where it holds. At most 20,000 pairs are drawn; of over 5,000
    sites, they are pairs among a random 1,000.

    Args:
        deformed: Measure the distances after the warp.
    """
    check_fit(fit)
    member = warped_member(fit) if deformed else fit
    own = member.data.sites
    among = sample(own.coords, _PAIRED_IN_A_CROWD if is_crowded(own) else len(own))
    observed = observed_dispersions(member, among)
    first, second = np.nonzero(np.triu(observed.used))
    if not first.size:
        raise InputError("no two sites share 4 or more times, so there are no dispersions")
    kept = np.random.default_rng(0).permutation(len(first))[:_MOST_PAIRS]
    first, second = first[kept], second[kept]
    points = warp(member, own.select(among)) if deformed else own.coords[among]
    distances, ax = np.linalg.norm(points[first] - points[second], axis=1), axes(ax)
    dots = np.column_stack([distances, observed.values[first, second]])
    drawing.mark_sites(ax, dots, c=BLUE, alpha=float(np.clip(30 / len(dots) ** 0.5, 0.2, 0.8)))
    drawing.note_sample(ax, len(among), len(own))
    if deformed == is_warped(member) and _by_distance(member):
        along = distances.max() * np.linspace(0, 1, 150) ** 2
        curve = each_draw(member, _variogram, along, latent=True).mean(axis=0)
        ax.plot(along, curve, color=RED, linewidth=2, zorder=4, label="fitted")
        drawing.legend(ax, loc="lower right")
    ax.set(xlabel=_distance_label(member, deformed), ylabel="dispersion, 2 (1 - correlation)")
    ax.set(xlim=(0, None), ylim=(0, None), title="Dispersions" + " after the warp" * deformed)
    return ax


def _around(model: Model, frame: Frame, params: Params, *both: Points) -> Array:
    a, b = (model.features(params, frame, p, model.warp(params, frame, p.coords)) for p in both)
    variances = jnp.outer(model.process.diagonal(params, a), model.process.diagonal(params, b))
    return model.process.between(params, a, b) / jnp.sqrt(variances)


@on_host()
def correlation_contours(
    fit: Fit,
    ax: Axes | None = None,
    *,
    sites: Sequence[str] | None = None,
    correlation: float | None = None,
    deformed: bool = False,
) -> Axes:
    """Draw an equicorrelation contour of the process around some sites, as in Meiring's slides.

    Args:
        sites: Their names; by default up to six that cover the region.
        correlation: That on the contours; by default one that keeps them apart.
        deformed: Draw in the deformed plane, where the contours are circles.
    """
    check_fit(fit)
    own = fit.data.sites
    if deformed or not (on_sphere(own.crs) and spans_space(own)):
        check_plane(own, "a map of correlation contours")
    if correlation is not None and not 0 < correlation < 1:
        raise InputError(f"the correlation is {correlation}; give a number between 0 and 1")
    members = ((1.0, warped_member(fit)),) if deformed else fit.members
    chosen = site_indices(own, sites, 6)
    points, grid = chart_mesh(own, 200 if is_crowded(own) else 128 if on_sphere(own.crs) else 64)
    centres = own.select(chosen)
    centres.times = None  # so that they are at the time of the mesh
    targets = [targets_of(fit, each, with_mean=False) for each in (centres, points)]
    fields = np.sum([w * each_draw(m, _around, *targets).mean(0) for w, m in members], 0)
    level = correlation or _round_level(fields)
    places = chart(own)
    if deformed:
        images = warp(members[0][1], np.vstack([places, points.coords]))[:, :2]
        places, grid = images[: len(own)], images[len(own) :].reshape(grid.shape)

    ax = axes(ax)
    drawing.mark_sites(ax, places, c="0.7", zorder=1)
    for field in fields.reshape(-1, *grid.shape[:2]):
        ax.contour(grid[..., 0], grid[..., 1], field, [level], colors=BLUE, linewidths=1.5)
    drawing.mark_sites(ax, places[chosen], c=RED, s=50, marker="+", linewidths=1.5)
    drawing.label_plane(ax, own, f"Contours of correlation {level:g}", deformed=deformed)
    return ax


def _round_level(fields: Float[np.ndarray, "c m"]) -> float:
    """Return a short number whose contour typically holds a twenty-fifth of the map."""
    level = float(np.clip(np.median(np.quantile(fields, 0.96, axis=1)), 0.05, 1 - 1e-9))
    return round(level, max(2, 1 - int(np.log10(1 - level))))
