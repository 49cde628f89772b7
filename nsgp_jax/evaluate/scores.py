"""How well a fit predicts held-out observations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.result import Fit
from nsgp_jax.model.data import Data
from nsgp_jax.prediction.process import predict


class Scores(NamedTuple):
    """Averages over `n` observations, in the data's own units; lower is better for all but
    `coverage95`. The log score is minus the log density of the full predictive mixture."""

    n: int
    rmse: float
    log_score: float
    crps: float
    coverage95: float


class Errors(NamedTuple):
    """Each observation's error, log score, CRPS and predictive probability; NaN where missing."""

    error: Float[np.ndarray, "T m"]
    log_score: Float[np.ndarray, "T m"]
    crps: Float[np.ndarray, "T m"]
    pit: Float[np.ndarray, "T m"]

    def scores(self) -> Scores:
        """Average over the observations."""
        error, log_score, crps, pit = np.stack(self)[:, ~np.isnan(self.error)]
        covered = np.mean((pit >= 0.025) & (pit <= 0.975))
        means = np.sqrt(np.mean(error**2)), log_score.mean(), crps.mean(), covered
        return Scores(len(error), *map(float, means))


def _aligned(fit: Fit, data: Data) -> Float[np.ndarray, "T m"]:
    """Lay the held-out values out on the times of the fit."""
    if not isinstance(data, Data) or np.isnan(data.values).all():
        raise InputError("scoring needs ns.Data with at least one observed value")
    own, theirs = fit.data.times, data.times
    if own is None or theirs is None:
        if len(data.values) != 1 or len(fit.data.values) != 1:
            raise InputError(
                f"the fit has {len(fit.data.values)} times and the data have {len(data.values)}; "
                "give observations at times of the fit, with a time column if it has one"
            )
        return data.values
    rows = {label: row for row, label in enumerate(own.tolist())}
    if unknown := [label for label in theirs.tolist() if label not in rows]:
        raise InputError(
            f"time {listing(unknown)} is not in the fit, which predicts new places at its own "
            "times; hold out sites, not times"
        )
    table = np.full((len(own), len(data.sites)), np.nan)
    table[[rows[label] for label in theirs.tolist()]] = data.values
    return table


def errors(fit: Fit, data: Data) -> Errors:
    """Compare each held-out value with its predictive distribution."""
    prediction, values = predict(fit, data), _aligned(fit, data)
    pit = prediction.cdf(values)
    if fit.model.transform == "sqrt":  # zero is an atom: take the point of it nearest the median
        pit = np.where(values == 0, np.minimum(pit, 0.5), pit)
    found = values - prediction.mean, -prediction.log_density(values), prediction.crps(values), pit
    return Errors(*(np.atleast_2d(table) for table in found))


def score(fit: Fit, data: Data) -> Scores:
    """Score a fit on observations that it has not seen."""
    return errors(fit, data).scores()
