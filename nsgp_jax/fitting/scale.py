"""Choose the scale on which the default models the values."""

import numpy as np

from nsgp_jax.core.data import Data
from nsgp_jax.core.transforms import TRANSFORMS
from nsgp_jax.fitting.holdouts import Holdout
from nsgp_jax.inference.driver import fit_model
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.held_out import held_out_mixture
from nsgp_jax.prediction.leave_one_out import checked_times
from nsgp_jax.progress import Progress

_TRIED = "none", "sqrt", "log1p"  # not the log, under which a new zero would be impossible
_LEAST_VALUES = 50
_LEAST_SPREAD = 0.1  # values that vary less about their mean are all but linear in any transform


def choose_transform(model: Model, data: Data, holdout: Holdout, seed: int) -> tuple[str, str]:
    """Return the transform under which a plain model has the least CRPS, and the reason.

    That score is in the data's units, and needs no density where mass lies at zero. A transform
    must win by a standard error, and lose neither at single sites nor in patches.
    """
    values = data.values[~np.isnan(data.values)]
    if (
        values.min() < 0
        or len(values) < _LEAST_VALUES
        or values.std() < _LEAST_SPREAD * values.mean()
    ):
        return "none", ""
    progress, each = Progress("choosing the transform", len(_TRIED)), []
    for name in _TRIED:
        each.append(_site_scores(model, data, name, holdout, seed))
        progress.advance()
    scores = np.array(each)
    means = np.nan_to_num(scores.mean(axis=1), nan=np.inf)
    gains = scores[0] - scores[best := int(means.argmin())]
    harmless = min(gains[holdout.in_patch].sum(), gains[~holdout.in_patch].sum()) >= 0
    clear = gains.mean() > gains.std() / np.sqrt(len(gains))
    chosen = _TRIED[best] if clear and harmless else "none"
    figures = ", ".join(f"{name} {mean:.4g}" for name, mean in zip(_TRIED, means, strict=True))
    return chosen, (
        f"The transform is {chosen}. A stationary model's held-out CRPS under each is: {figures}. "
        "A transform is taken only if its gain is clear. Give --transform to settle it."
    )


def _site_scores(model: Model, data: Data, name: str, holdout: Holdout, seed: int) -> np.ndarray:
    """The model is given values that are already transformed, so it is compiled only once."""
    moved = data.with_values(TRANSFORMS[name].forward(data.values))
    fit = fit_model(model, moved, seed=seed, standard_errors=False)
    mixture = held_out_mixture(fit, holdout.folds, seed) if fit.status == "ok" else None
    if mixture is None:
        return np.full(holdout.sites.sum(), np.nan)
    values = data.values[checked_times(fit)][:, holdout.sites]
    with np.errstate(all="ignore"):
        scores = mixture._replace(transform=name, piled=name != "none").crps(values)
    seen = ~np.isnan(values)
    return np.where(seen, scores, 0).sum(axis=0) / seen.sum(axis=0).mean()
