"""Check the places that a user asks about, and put them and the data in traceable form."""

import copy
from contextlib import suppress

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import Points
from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.checks import check_covariates
from nsgp_jax.model.problem import covariate_table, model_values
from nsgp_jax.prediction.places import in_plane_of
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.base import Series

Places = Sites | Data | ArrayLike


def as_sites(fit: Fit, at: Places) -> Sites:
    """Return the places as `Sites` in the plane of the fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"the fit is a {type(fit).__name__}; give the result of ns.fit or ns.load")
    return in_plane_of(fit.data.sites, at.sites if isinstance(at, Data) else at)


def matching_sites(fit: Fit, sites: Sites) -> Int[np.ndarray, " m"]:
    """Return the fitted site at each point, or -1.

    Only a replicated site has a level and effects of its own to carry over. Where several share
    a location, the name decides.
    """
    found, own = np.full(len(sites), -1), fit.data.sites
    if fit.data.sample_size == 1:
        return found
    apart, nearest = KDTree(own.coords).query(sites.coords, 2)
    found = np.where(apart[:, 0] == 0, nearest[:, 0], -1)
    if (shared := np.flatnonzero(apart[:, 1] == 0)).size:
        named: dict[tuple, int] = {}
        for site, key in enumerate(zip(own.names, map(tuple, own.coords.tolist()), strict=True)):
            named[key] = -1 if key in named else site
        names = sites.names
        found[shared] = [named.get((names[i], tuple(sites.coords[i])), -1) for i in shared]
    return found


def targets_of(fit: Fit, sites: Sites, *, with_mean: bool = True) -> Points:
    """Return the places in traceable form. Unless `with_mean`, its covariates may be absent."""
    if not with_mean:
        own, count = fit.model.columns, len(fit.model.mean.covariates)
        blank = dict.fromkeys(set(own[:count]) - set(own[count:]), np.zeros(len(sites)))
        sites = copy.copy(sites)
        sites.covariates = blank | sites.covariates
    check_covariates(fit.model, sites, new=True)
    return Points(sites.coords, covariate_table(fit.model, sites), matching_sites(fit, sites))


def time_rows(fit: Fit, times: ArrayLike) -> Int[np.ndarray, " t"]:
    """Return the position of each of these times among those of the fit."""
    own, asked = fit.data.times, np.atleast_1d(times)
    if own is None:
        raise InputError("the fit is of one realisation, with no times; leave the times out")
    with suppress(ValueError):
        if own.dtype.kind == "M" and asked.dtype.kind in "MUO":
            asked = asked.astype(own.dtype)
        elif own.dtype.kind in "iuf" and asked.dtype.kind == "U":
            asked = asked.astype(float)
    rows = {label: row for row, label in enumerate(own.tolist())}
    unknown = [label for label in asked.tolist() if label not in rows]
    if unknown or not asked.size:
        raise InputError(
            f"time {listing(unknown)} is not in the fit, which predicts new places at its own "
            "times; give some of those"
        )
    return np.array([rows[label] for label in asked.tolist()])


def series_of(fit: Fit) -> Series:
    """Return the data that predictions are conditional on."""
    if fit.data.covariance is not None:
        raise InputError(
            "this fit saw only a covariance matrix, so it has no values to predict from; "
            "use ns.covariance or ns.variance_field"
        )
    values = model_values(fit.model, fit.data) - (0 if fit.levels is None else fit.levels)
    missing, times = np.isnan(values), np.asarray(fit.frame.constants["times"])
    serial = gaps.find_pattern(missing, fit.model.autocorrelation, times).serial
    return Series(values, gaps.missing_index(missing), serial, np.arange(len(values)))
