"""Maps of the fields of a kernel convolution, and its local ellipses."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.spatial import KDTree

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.targets import Places, targets_of
from nsgp_jax.report import drawing
from nsgp_jax.report.charts import chart, chart_mesh
from nsgp_jax.report.draws import each_draw, member_with
from nsgp_jax.report.maps import Surface, draw_surface, places_to_map
from nsgp_jax.report.units import variance_label

Field = Literal["range", "anisotropy", "nugget"]
_LABELS = {"range": "relative range", "anisotropy": "anisotropy ratio", "nugget": "nugget"}
_ELLIPSES = 14  # along each side


def _ellipses(model: Model, frame: Frame, params: Params, points: Points) -> Float[Array, "m d d"]:
    """Return, in the data's own axes, the matrix of each point's ellipse of equal correlation."""
    images = model.warp(params, frame, points.coords)
    found = model.process.local(params, *model.for_process(frame, points, images))
    assert found is not None
    slopes = model.warp.jacobians(params, frame, points.coords)
    return jnp.linalg.inv(slopes.mT @ jnp.linalg.solve(found[1], slopes))


def _nuggets(model: Model, frame: Frame, params: Params, points: Points) -> Float[Array, " m"]:
    return model.noise_at(params, frame, points)[0]


def _local_matrices(member: Fit, sites: Sites) -> Float[np.ndarray, "K m k k"]:
    """On the sphere, they are cut down to the plane of east and north."""
    matrices = each_draw(member, _ellipses, targets_of(member, sites, with_mean=False))
    if not on_sphere(sites.crs):
        return matrices
    lon, lat = np.radians(chart(member.data.sites, sites.coords)).T
    east = [-np.sin(lon), np.cos(lon), 0 * lon]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    plane = np.moveaxis(np.array([east, north]), -1, 0)
    return np.linalg.inv(plane @ np.linalg.inv(matrices) @ plane.mT)


def _with_field(fit: Fit, name: str) -> Fit:
    refusal = f"the {name} of this model does not vary as a field; fit ns.convolution()"
    return member_with(fit, lambda member: f"{name}_spread" in member.draws, refusal)


@on_host()
def field_map(
    fit: Fit, ax: Axes | None = None, *, field: Field = "range", at: Places | None = None
) -> Axes:
    """Map a field of a kernel convolution, as its geometric mean over the draws. For the variance,
    use `variance_map`.

    Args:
        field: "range", over the common one; "anisotropy", the longest range over the shortest; or
            "nugget".
        at: Points to colour, in place of a mesh.
    """
    check_choice("field", field, Field)
    member = _with_field(fit, field)
    sites, points = places_to_map(fit, at, 48)
    if field == "nugget":
        logs = np.log(each_draw(member, _nuggets, targets_of(member, sites, with_mean=False)))
    else:
        axes = np.log(np.linalg.eigvalsh(_local_matrices(member, sites))) / 2
        logs = axes.mean(axis=-1) if field == "range" else np.ptp(axes, axis=-1)
    values = np.exp(logs.mean(axis=0))
    band = np.exp(np.quantile(logs, [0.025, 0.975], axis=0))
    label = _LABELS[field]
    surface = Surface(fit.data.sites, points, values, values, band, None, label)
    if field == "nugget":
        variance = variance_label(fit.data, member.model.transform, label)
        label = variance if member.model.nugget.additive else "nugget over the variance"
    return draw_surface(surface._replace(labels=(label, "")), ax)


@on_host()
def local_ellipses(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw ellipses of equal correlation near the sites. Their sizes are in proportion, and are
    capped so that they do not overlap."""
    member = member_with(
        fit,
        lambda member: member.model.process.on_lattice,
        "this model has no local kernels; fit ns.convolution()",
    )
    own = fit.data.sites
    if chart(own).shape[1] != 2 or not spans_space(own):
        raise InputError("local ellipses need sites that span a plane or the sphere")
    centres = chart_mesh(own, _ELLIPSES)[1]
    step, centres = np.min(centres[1, 1] - centres[0, 0]), centres.reshape(-1, 2)
    apart, nearest = KDTree(chart(own)).query(centres)
    sites = own.select(np.unique(nearest[apart <= max(step / 2, apart.min())]))
    values, vectors = np.linalg.eigh(_local_matrices(member, sites))
    logs = (vectors * np.log(values)[..., None, :] @ vectors.mT).mean(axis=0)
    values, vectors = np.linalg.eigh(logs)
    lengths = np.exp((values - np.median(values[:, 1])) / 2)
    lengths *= 0.35 * step / np.maximum(lengths[:, 1:] / 1.8, 1)
    turn = np.linspace(0, 2 * np.pi, 40)
    outlines = (np.column_stack([np.cos(turn), np.sin(turn)]) * lengths[:, None]) @ vectors.mT
    ax = drawing.axes(ax)
    drawing.mark_sites(ax, chart(own), c="0.8", zorder=1)
    outlines += chart(own, sites.coords)[:, None]
    ax.add_collection(
        PolyCollection(outlines, facecolors="none", edgecolors=drawing.BLUE, zorder=4)
    )
    ax.autoscale_view()
    drawing.label_plane(ax, own, "Local ellipses of correlation")
    return ax
