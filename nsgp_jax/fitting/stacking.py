"""Mix fits by how well they predict left-out sites."""

import dataclasses
import logging
from typing import Any

import numpy as np
from jaxtyping import Float

from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.leave_one_out import left_out_log_densities

_LEAST_WEIGHT = 0.03
_SITE_WORTH = 5  # in observations; a site errs alike at all its times, so more of them add little

logger = logging.getLogger(__name__)


def stacking_weights(
    log_densities: Float[np.ndarray, "k N"], worth: float = 1.0
) -> Float[np.ndarray, " k"]:
    """Return the mixture weights of highest log score (Yao et al. 2018), found by EM.

    One imaginary observation for each candidate keeps the weights off the edges in small samples.
    Beside it, each real one counts for `worth`.
    """
    likelihoods = np.exp(log_densities - log_densities.max(axis=0))
    weights = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(2000):
        counts = worth * weights * (likelihoods @ (1 / (weights @ likelihoods))) + 1
        weights = counts / counts.sum()
    return weights


def stack(fits: list[Fit], reasons: list[str], seed: int) -> Fit:
    """Weigh the candidates that ended ok; if none did, return the first as it is."""
    usable = [fit for fit in fits if fit.status == "ok"]
    if not usable:
        return fits[0]
    logger.info("weighing %d candidates by leaving out each site", len(usable))
    logs = np.array([left_out_log_densities(fit, seed).ravel() for fit in usable])
    logs = logs[:, np.isfinite(logs).any(axis=0)]
    logs = np.where(np.isfinite(logs), logs, -1e6)
    weights = stacking_weights(logs, min(1, _SITE_WORTH * len(fits[0].data.sites) / logs.shape[1]))
    weights = np.where(weights < min(_LEAST_WEIGHT, weights.max()), 0, weights)
    weights /= weights.sum()

    table: list[dict[str, Any]] = [
        {
            "model": fit.model.describe(),
            "log_score": -float(row.mean()),
            "weight": float(weight),
        }
        for fit, row, weight in zip(usable, logs, weights, strict=True)
    ]
    notes = [
        "The default stacks candidates by their log score at left-out sites (lower is better)."
    ]
    notes += [
        "Weight {weight:.2f}, log score {log_score:.3f}: {model}.".format(**row) for row in table
    ]
    notes += [
        f"Left out, as its fit ended as {fit.status}: {fit.model.describe()}."
        for fit in fits
        if fit not in usable
    ]
    members = tuple((float(weights[i]), usable[i]) for i in np.argsort(-weights) if weights[i])
    first = members[0][1]
    return dataclasses.replace(
        first,
        diagnostics=first.diagnostics | {"candidates": table},
        notes=(*notes, *reasons, *first.notes),
        stack=members,
    )
