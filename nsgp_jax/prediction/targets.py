"""Check the places that a user asks about, and put them and the data in traceable form."""

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from nsgp_jax.core.clock import clock_of
from nsgp_jax.core.data import Data, Sites, numeric_times
from nsgp_jax.core.frame import Points
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.checks import check_covariates
from nsgp_jax.model.problem import covariate_table, histories_of, model_values
from nsgp_jax.prediction.places import in_plane_of
from nsgp_jax.prediction.when import history_at, placed, time_rows
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.base import Series
from nsgp_jax.solvers.serial import in_order, rounded_up

Places = Sites | Data | ArrayLike


def as_sites(fit: Fit, at: Places, *, with_row_times: bool = False) -> Sites:
    """Return the places as `Sites` in the plane of the fit. After a fit to a network, the rows of
    a table keep their times only `with_row_times`."""
    if not isinstance(fit, Fit):
        raise InputError(f"the fit is a {type(fit).__name__}; give the result of ns.fit or ns.load")
    record = fit.data.times if with_row_times else None
    return in_plane_of(fit.data.sites, at.sites if isinstance(at, Data) else at, record)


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


def targets_of(
    fit: Fit, sites: Sites, *, with_mean: bool = True, times: np.ndarray | None = None
) -> Points:
    """Return the places in traceable form. Unless `with_mean`, its covariates may be absent."""
    model, history = fit.model, None
    if not with_mean:
        others = set(model.columns[len(model.mean.covariates) :])
        unread = {*model.mean.covariates, *model.mean.changing} - others
        sites, own = sites.without(*unread), fit.data.sites.covariates
        sites.covariates |= {k: np.full(len(sites), own[k][0] if k in own else 0.0) for k in unread}
    check_covariates(model, sites, new=True)
    covariates = covariate_table(model, sites, fit.frame.constants.get("time_centre", 0.0))
    if with_mean:
        history = history_at(fit, sites, times)
    return Points(sites.coords, covariates, matching_sites(fit, sites), history=history)


def recent_constants(fit: Fit, recent: Data) -> dict[str, np.ndarray]:
    """Return the constants that change when predictions are conditional on other data."""
    constants = {"times": numeric_times(recent)}
    if (histories := histories_of(fit.model, recent)) is not None:
        constants["histories"] = np.nan_to_num(histories)
    return constants


def series_of(fit: Fit, times: np.ndarray | None = None, recent: Data | None = None) -> Series:
    """Return the data that predictions at these times are conditional on: the fit's, or `recent`
    ones at the same sites."""
    if fit.data.covariance is not None:
        raise InputError(
            "this fit saw only a covariance matrix, so it has no values to predict from; "
            "use ns.covariance or ns.variance_field"
        )
    data = recent or fit.data
    values = model_values(fit.model, data) - (0 if fit.levels is None else fit.levels)
    missing, rows = np.isnan(values), time_rows(data, times)
    index, serial, asked = gaps.missing_index(missing), None, None
    clock = clock_of(fit.data)  # the parameters refer to the fit's steps, whatever is recent
    steps = clock.steps(numeric_times(data))
    if fit.model.autocorrelation:
        serial = in_order(missing, steps)
        if recent and index.size:
            index, serial = rounded_up(index, serial, len(data.sites))
    if times is not None and (rows < 0).any():
        asked = placed(data, times, steps, clock)
    return Series(values, index, serial, rows, asked)


def with_stations(series: Series, targets: Points) -> Series:
    """Say in the series whether any target is a station whose noise can be predicted."""
    unobserved = series.asked is not None or series.missing.size > 0
    stations = np.any(np.asarray(targets.site) >= 0)
    return series._replace(at_stations=bool(series.serial and unobserved and stations))
