"""Choose the scale on which the default models the values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nsgp_jax.core.data import Data
from nsgp_jax.core.transforms import TRANSFORMS
from nsgp_jax.fitting.holdouts import Holdout
from nsgp_jax.fitting.safeguard import Safeguard, at_probes, outlook_of, safeguard_from
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import fit_model
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.held_out import held_out_mixture
from nsgp_jax.prediction.leave_one_out import checked_times
from nsgp_jax.prediction.mixture import Mixture
from nsgp_jax.progress import Progress

_TRIED = "none", "sqrt", "log1p"  # not the log, under which a new zero would be impossible
_LEAST_VALUES = 50
_LEAST_SPREAD = 0.1  # values that vary less about their mean are all but linear in any transform
_RMSE_SLACK = 1.15
_MANY_ZEROS = 0.25


class Choice(NamedTuple):
    """A transform and the reason for it; and kriging with none, if that was fitted on the way."""

    transform: str
    reason: str = ""
    safeguard: Safeguard | None = None


class _Trial(NamedTuple):
    """A plain model of the transformed values, with its held-out scores in the data's units."""

    transform: str
    fit: Fit
    site_crps: Float[np.ndarray, " m"]
    errors: Float[np.ndarray, " N"]


def choose_transform(model: Model, data: Data, holdout: Holdout, seed: int) -> Choice:
    """Return the transform under which a plain model has the least CRPS.

    That score is in the data's units, and needs no density where mass lies at zero. A transform
    must win by a standard error, and lose neither at single sites nor in patches. The CRPS is
    nearly blind to a long upper tail, so the means and the tail are checked against kriging's too.
    """
    values = data.values[~np.isnan(data.values)]
    if (
        values.min() < 0
        or len(values) < _LEAST_VALUES
        or values.std() < _LEAST_SPREAD * values.mean()
        or np.isin(values, [values.min(), values.max()]).all()  # any transform of two is linear
    ):
        return Choice("none")
    progress = Progress("choosing the transform", len(_TRIED))
    trials = []
    for transform in _TRIED:
        trials.append(_trial(model, data, transform, holdout, seed))
        progress.advance()
    plain, *others = trials
    if not np.isfinite(plain.errors).all():
        return Choice("none")
    safeguard = safeguard_from(plain.fit, plain.errors, holdout, seed)
    winners = [trial for trial in others if _gains_clearly(trial, plain, holdout.in_patch)]
    if len(winners) == 2 and np.mean(values == 0) > _MANY_ZEROS:
        # The step up from zero inflates the logarithm's variance, and so its means.
        root, logarithm = winners
        winners = winners if _gains_clearly(logarithm, root, holdout.in_patch, 2.0) else [root]
    chosen = "none"
    remarks = []
    for trial in sorted(winners, key=lambda trial: trial.site_crps.mean()):
        if _is_safe(trial, data, safeguard):
            chosen = trial.transform
            break
        remarks.append(f"Under {trial.transform} the means or the upper tail stray too far.")
    figures = ", ".join(f"{trial.transform} {trial.site_crps.mean():.4g}" for trial in trials)
    sentences = [
        f"The transform is {chosen}. A stationary model's held-out CRPS under each is: {figures}.",
        *remarks,
        "A transform is taken only if its gain is clear. Give --transform to settle it.",
    ]
    return Choice(chosen, " ".join(sentences), safeguard)


def _undone(mixture: Mixture, transform: str) -> Mixture:
    return mixture._replace(transform=transform, piled=transform != "none")


def _trial(model: Model, data: Data, transform: str, holdout: Holdout, seed: int) -> _Trial:
    """The model is given values that are already transformed, so it is compiled only once."""
    transformed = data.with_values(TRANSFORMS[transform].forward(data.values))
    fit = fit_model(model, transformed, seed=seed, standard_errors=False)
    mixture = held_out_mixture(fit, holdout.folds, seed) if fit.status == "ok" else None
    if mixture is None:
        return _Trial(transform, fit, np.full(holdout.sites.sum(), np.inf), np.array([np.inf]))
    mixture = _undone(mixture, transform)
    values = data.values[checked_times(fit)][:, holdout.sites]
    seen = ~np.isnan(values)
    with np.errstate(all="ignore"):
        crps = np.where(seen, mixture.crps(values), 0)
        errors = values - mixture.moments()[0]
    return _Trial(transform, fit, crps.sum(axis=0) / seen.sum(axis=0).mean(), errors[seen])


def _gains_clearly(
    trial: _Trial, plain: _Trial, in_patch: Bool[np.ndarray, " m"], standard_errors: float = 1.0
) -> bool:
    gains = plain.site_crps - trial.site_crps
    if not np.isfinite(gains).all():
        return False
    harmless = min(gains[in_patch].sum(), gains[~in_patch].sum()) >= 0
    return bool(harmless and gains.mean() > standard_errors * gains.std() / np.sqrt(len(gains)))


def _is_safe(trial: _Trial, data: Data, safeguard: Safeguard) -> bool:
    with np.errstate(all="ignore"):
        error = float(np.mean(trial.errors**2))
    if not error <= _RMSE_SLACK**2 * safeguard.held_out_error:
        return False
    mixture = at_probes(trial.fit, safeguard.probes, safeguard.holdout)
    outlook = outlook_of(_undone(mixture, trial.transform), data)
    return safeguard.excess([outlook], np.ones(1), error) <= 1
