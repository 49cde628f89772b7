"""What the parts of a model know about the data: the sites, and the scales for default priors."""

from typing import Any, NamedTuple, TypedDict, cast

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.extent import centre_and_radius, mean_spacing
from nsgp_jax.core.lattice import Stencil, stencil
from nsgp_jax.kernels.correlations import distances

TIME = "(time)"
"""The covariate that holds each site's own time, in days if those are dates."""


class Points(NamedTuple):
    """Places, with their covariates. `site` is the fitted site that each is, or -1; None stands
    for all the fitted sites in their order. A covariance is given their images as `coords`.
    `history` holds the covariates that vary in time, at the times in question."""

    coords: Float[Any, "m d"]
    covariates: Float[Any, "m c"]
    site: Int[Any, " m"] | None
    stencil: Stencil | None = None
    unwarped: Any = None
    history: Float[Any, "m t h"] | None = None

    def take(self, at_sites: Float[Any, " n"], elsewhere: Any) -> Float[Any, "*k m"]:
        """Return the value of each point that is a fitted site, and `elsewhere` for the rest."""
        if self.site is None:
            return at_sites
        return jnp.where(self.site >= 0, at_sites[self.site], elsewhere)


def new_points(coords: Float[Any, "m d"], covariates: Float[Any, "m c"] | None = None) -> Points:
    """Return points that are none of the fitted sites."""
    covariates = jnp.zeros((len(coords), 0)) if covariates is None else covariates
    return Points(coords, covariates, jnp.full(len(coords), -1))


class Constants(TypedDict, total=False):
    """Arrays worked out once from the data. A user's part may add keys of its own."""

    times: Float[Any, " T"]
    time_centre: Float[Any, ""]
    time_spread: Float[Any, ""]
    time_bounds: Float[Any, " 2"]
    histories: Float[Any, "n T h"]
    history_means: Float[Any, " h"]
    history_by_site: Float[Any, "n h"]
    mean_centres: Float[Any, "g d"]
    mean_width: Float[Any, ""]
    mean_in_time: Float[Any, " w"]
    mean_shares: Float[Any, " g"]
    beta_start: Float[Any, " p"]
    beta_unit: Float[Any, " p"]
    spread: Float[Any, " n"]
    rough_z: Float[Any, " n"]
    knots: Float[Any, "j d"]
    warp_basis: Float[Any, "n r"]
    axes: Float[Any, "d d"]
    applied_axes: Float[Any, "d d"]
    bump_centres: Float[Any, "r d"]
    bump_widths: Float[Any, " r"]
    region_centres: Float[Any, "k d"]
    region_width: Float[Any, ""]
    unit_root: Float[Any, "n k"]
    lattice_box: Float[Any, "2 d"]
    lattice_levels: Float[Any, " levels"]
    lattice_nodes: Float[Any, " nodes"]


class Frame(NamedTuple):
    """Summaries that do not change when the sites are reordered, moved or rotated as a whole.

    Attributes:
        radius: The root mean squared distance of the sites from their centre.
        spacing: The mean distance from a site to the nearest other location.
        variance: The variance of the values about a least-squares fit of the mean.
        constants: Arrays that parts work out once from the data, such as a spline's basis.
        plan: The solver's own arrays.
        stencil: The sites' places on the lattice, if they have been looked up. It is not saved.

    `radius` and `spacing` leave out stray sites; see `extent.py`.
    After a fit in standard axes (see `axes.py`), `radius` and `spacing` are measured in those.
    """

    coords: Float[Any, "n d"]
    covariates: Float[Any, "n c"]
    centre: Float[Any, " d"]
    radius: Float[Any, ""]
    spacing: Float[Any, ""]
    variance: Float[Any, ""]
    constants: Constants
    plan: Any = None
    stencil: Stencil | None = None

    @property
    def points(self) -> Points:
        """The sites."""
        history = self.constants.get("histories")
        return Points(self.coords, self.covariates, None, self.stencil, None, history)

    def as_new(self, rows: Any, times: Int[Any, " t"]) -> Points:
        """Return some sites at some of the data's times, as places that the fit has not seen."""
        coords, history = self.coords[rows], self.constants.get("histories")
        stencil = self.stencil and Stencil(*(a[rows] for a in self.stencil))
        history = None if history is None else history[rows][:, times]
        return Points(
            coords, self.covariates[rows], np.full(len(coords), -1), stencil, None, history
        )

    def located(self, points: Points) -> Points:
        """Return some points with their stencil, if there is a lattice."""
        if points.stencil is not None or "lattice_nodes" not in self.constants:
            return points
        return points._replace(stencil=stencil(self.constants, points.coords))

    def with_constants(self, **more: Any) -> "Frame":
        """Return the frame with these constants added or replaced."""
        return self._replace(constants=cast(Constants, {**self.constants, **more}))


def site_frame(
    coords: Float[Array, "n d"], covariates: Float[Array, "n c"], spacing: Any = None
) -> Frame:
    """Return the frame of the sites alone, with unit variance and no constants. Traced, and
    without their `spacing`, it forms all pairs."""
    if spacing is None and isinstance(coords, np.ndarray):
        spacing = _mean_spacing(coords)
    elif spacing is None:
        apart = distances(coords)
        spacing = mean_spacing(jnp.min(jnp.where(apart > 0, apart, jnp.inf), axis=1))
    return Frame(coords, covariates, *centre_and_radius(coords), spacing, np.ones(()), {})


def _mean_spacing(coords: Float[np.ndarray, "n d"]) -> Float[Array, ""]:
    apart = cdist(coords, coords)
    apart[apart == 0] = np.inf
    return mean_spacing(apart.min(axis=1))


def spacing_by_tree(coords: Float[np.ndarray, "n d"]) -> Float[np.ndarray, ""]:
    """Return the spacing of many sites, as that of a few thousand spread along the first axis."""
    places = coords[np.lexsort(coords.T[::-1])]
    places = places[np.append(True, np.diff(places, axis=0).any(axis=1))]
    tree = KDTree(places, balanced_tree=False, compact_nodes=False)
    return np.asarray(mean_spacing(tree.query(places[:: 1 + len(places) // 5000], [2])[0][:, 0]))
