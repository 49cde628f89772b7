"""Mix fits by how well they predict held-out sites, in their means as well as their densities."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from nsgp_jax.fitting.holdouts import Holdout
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.held_out import held_out_mixture
from nsgp_jax.prediction.leave_one_out import checked_times

_LEAST_WEIGHT = 0.04
_SITE_WORTH = 5  # in observations; a site errs alike at all its times, so more of them add little
_LEAST_LOG = -1e6


class Entry(NamedTuple):
    """A candidate, and its log density and its error at each held-out observation."""

    fit: Fit
    logs: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"]

    @property
    def usable(self) -> bool:
        """Whether it and its refits ended well."""
        return bool(len(self.errors) and np.isfinite(self.errors).all())

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def loss(self) -> float:
        """What stacking minimises, were this the only candidate."""
        return float(np.log(self.rmse) - self.logs.mean()) if self.usable else np.inf


def held_values(fit: Fit, holdout: Holdout) -> Float[np.ndarray, "t m"]:
    """Return the values that candidates are scored on."""
    return fit.data.values[checked_times(fit)][:, holdout.sites]


def entry_for(fit: Fit, holdout: Holdout, seed: int) -> Entry:
    """Score refits of a candidate on the sites that each was fitted without."""
    if fit.status != "ok" or (mixture := held_out_mixture(fit, holdout.folds, seed)) is None:
        return Entry(fit, np.zeros(0), np.zeros(0))
    seen = ~np.isnan(values := held_values(fit, holdout))
    with np.errstate(all="ignore"):
        logs, errors = mixture.log_density(values), values - mixture.moments()[0]
    return Entry(fit, np.fmax(logs[seen], _LEAST_LOG), errors[seen])


def stacking_weights(
    log_densities: Float[np.ndarray, "k N"],
    worth: float = 1.0,
    errors: Float[np.ndarray, "k N"] | None = None,
    in_patch: Bool[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, " k"]:
    """Return the mixture weights of least log score (Yao et al. 2018) plus log RMSE.

    The two are on one scale: for a calibrated Gaussian they differ by a constant. Patches and
    single sites count alike. One imaginary observation for each candidate keeps the weights off the
    edges in small samples; beside it, each real one counts for `worth`.
    """
    likelihoods = np.exp(log_densities - log_densities.max(axis=0))
    count = worth * likelihoods.shape[1]
    in_patch = np.zeros(likelihoods.shape[1], bool) if in_patch is None else in_patch
    groups = [group for group in (in_patch, ~in_patch) if group.any()]
    shares = np.mean([group / group.sum() for group in groups], axis=0)
    products = [] if errors is None else [errors * group @ errors.T for group in groups]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        weights = softmax(x)
        mixed = weights @ likelihoods + 1e-300
        value, slope = -np.log(mixed) @ shares, -(likelihoods / mixed) @ shares
        for product in products:
            squares = weights @ product @ weights + 1e-300
            value += np.log(squares) / (2 * len(products))
            slope += product @ weights / (squares * len(products))
        slope = weights * (slope - weights @ slope) + (len(x) * weights - 1) / count
        return value - log_softmax(x).sum() / count, slope

    found = minimize(loss, np.zeros(len(likelihoods)), jac=True, method="BFGS", tol=1e-9)
    return softmax(found.x)


def stack(
    entries: list[Entry],
    holdout: Holdout,
    reasons: list[str],
    finish: Callable[[list[tuple[float, Fit]]], list[Fit]],
) -> Fit:
    """Weigh the usable candidates, and `finish` those that are kept. If there is none, return the
    first as it is."""
    if not (usable := [entry for entry in entries if entry.usable]):
        return entries[0].fit
    seen = ~np.isnan(held_values(usable[0].fit, holdout))
    in_patch = np.broadcast_to(holdout.in_patch, seen.shape)[seen]
    weights = stacking_weights(
        np.array([entry.logs for entry in usable]),
        min(1, _SITE_WORTH * seen.shape[1] / seen.sum()),
        np.array([entry.errors for entry in usable]),
        in_patch,
    )
    weights = np.where(weights < min(_LEAST_WEIGHT, weights.max()), 0, weights)
    weights /= weights.sum()

    table: list[dict[str, Any]] = [
        {
            "model": entry.fit.model.describe(),
            "log_score": -float(entry.logs.mean()),
            "rmse": entry.rmse,
            "weight": float(weight),
        }
        for entry, weight in zip(usable, weights, strict=True)
    ]
    notes = [
        "The default stacks candidates by their log score and RMSE (lower is better) at "
        f"{holdout.describe()}."
    ]
    line = "Weight {weight:.2f}, log score {log_score:.3f}, RMSE {rmse:.4g}: {model}."
    notes += [line.format(**row) for row in table]
    for fit in (entry.fit for entry in entries if not entry.usable):
        why = "a refit failed" if fit.status == "ok" else f"its fit ended as {fit.status}"
        notes.append(f"Left out, as {why}: {fit.model.describe()}.")
    kept = [(float(weights[i]), usable[i].fit) for i in np.argsort(-weights) if weights[i]]
    kept = [(weight, fit) for (weight, _), fit in zip(kept, finish(kept), strict=True)]
    sound = [(weight, fit) for weight, fit in kept if fit.status == "ok"] or kept
    if len(sound) < len(kept):
        notes.append("A candidate failed in its full fit, so the others share its weight.")
    total = sum(weight for weight, _ in sound)
    members = tuple((weight / total, fit) for weight, fit in sound)
    first = members[0][1]
    return dataclasses.replace(
        first,
        diagnostics=first.diagnostics | {"candidates": table},
        notes=(*notes, *reasons, *first.notes),
        stack=members,
    )
