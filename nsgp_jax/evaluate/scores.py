"""How well a fit predicts held-out observations."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data
from nsgp_jax.core.transforms import TRANSFORMS, piles_at_zero
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.process import Prediction, predict
from nsgp_jax.progress import stage

logger = logging.getLogger(__name__)


class Scores(NamedTuple):
    """Averages over `n` observations, in the data's own units; lower is better for all but
    `coverage95`. The log score is minus the log density of the full predictive mixture; for a
    zero on which the mixture piles mass, minus the log of that mass."""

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


def errors(fit: Fit, data: Data) -> Errors:
    """Compare each held-out value with its predictive distribution."""
    if not isinstance(data, Data) or np.isnan(data.values).all():
        raise InputError("scoring needs ns.Data with at least one observed value")
    fit_has_times = fit.data.replicated or fit.data.sites.times is not None
    timed = fit_has_times and data.replicated
    has_own_times = data.sites.times is not None
    if not (timed or has_own_times) and (len(data.values), len(fit.data.values)) != (1, 1):
        raise InputError(
            f"the fit has {len(fit.data.values)} times and the data have {len(data.values)}; "
            "give observations with a time column if the fit has one"
        )
    return errors_of(fit, predict(fit, data, times=data.times if timed else None), data.values)


def errors_of(fit: Fit, prediction: Prediction, values: Float[np.ndarray, "T m"]) -> Errors:
    """Compare values with a fit's prediction of them."""
    pit, transform = prediction.cdf(values), fit.model.transform
    if piled := piles_at_zero(transform, fit.data.values):  # take the atom's point nearest 1/2
        pit = np.where(values == 0, np.minimum(pit, 0.5), pit)
    impossible = values < 0 if piled else values <= TRANSFORMS[transform].inverse(np.array(-np.inf))
    if impossible.any():
        logger.warning(
            "%d held-out values, such as %g, are below all that this fit's %s transform can "
            "predict, so the log score is infinite",
            impossible.sum(),
            values[impossible][0],
            transform,
        )
    found = values - prediction.mean, -prediction.log_density(values), prediction.crps(values), pit
    return Errors(*(np.atleast_2d(table) for table in found))


@stage("scoring")
@on_host()
def score(fit: Fit, data: Data) -> Scores:
    """Score a fit on observations that it has not seen.

    Args:
        fit: A fitted model.
        data: Held-out observations, at any times.

    Returns:
        The count `n`, and the `rmse`, `log_score`, `crps` and `coverage95`, in the data's units.
        The log score is the mean of -log p(y).

    Raises:
        InputError: The data hold no value, or their places or times do not suit the fit.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> scores = ns.score(fitted, ns.Data(x[:3] + 0.2, np.sin(x[:3] + 0.2)))
        >>> scores.n, scores.rmse < 0.1
        (3, True)
    """
    return errors(fit, data).scores()
