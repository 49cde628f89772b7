"""Mix fits by how well they predict held-out sites, in their means as well as their densities."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.fitting.holdouts import Holdout
from nsgp_jax.fitting.safeguard import LEAST_SHARE, Safeguard
from nsgp_jax.fitting.weights import Objective, Weights, stacking_weights, worth_of
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.held_out import held_out_mixture
from nsgp_jax.prediction.leave_one_out import checked_times

_SITE_WORTH = 5  # in observations; a site errs alike at all its times, so more of them add little
_LOG_LIMIT = 1e6
_LARGEST_ERROR = 1e150  # whose square can still be summed

Members = list[tuple[float, Fit]]


class Entry(NamedTuple):
    """A candidate, and its log density and its error at each held-out observation."""

    fit: Fit
    logs: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"]

    @property
    def fault(self) -> str:
        """Why it cannot be weighed, or no text."""
        if self.fit.status != "ok":
            return f"its fit ended as {self.fit.status}"
        if not len(self.errors):
            return "a refit failed"
        if not np.all(np.abs(self.errors) < _LARGEST_ERROR):
            return "its held-out predictions overflow"
        return ""

    @property
    def usable(self) -> bool:
        """Whether it and its refits ended well."""
        return not self.fault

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
    return Entry(fit, np.fmin(np.fmax(logs[seen], -_LOG_LIMIT), _LOG_LIMIT), errors[seen])


def _weights(entries: list[Entry], holdout: Holdout) -> Weights:
    seen = ~np.isnan(held_values(entries[0].fit, holdout))
    errors = np.array([entry.errors for entry in entries])
    objective = Objective(
        np.array([entry.logs for entry in entries]),
        min(worth_of(errors), _SITE_WORTH * seen.shape[1] / seen.sum()),
        errors,
        np.broadcast_to(holdout.in_patch, seen.shape)[seen],
    )
    return stacking_weights(objective)


def _worst_stray(members: Members, entries: list[Entry], safeguard: Safeguard) -> int | None:
    """Return the member that does most to carry the blend too far from kriging, or None if the
    blend is safe."""
    weights = np.array([weight for weight, _ in members])
    outlooks = [safeguard.outlook(fit) for _, fit in members]
    errors = np.array([entry.errors for entry in entries])

    def excess(kept: list[int]) -> float:
        shares = weights[kept] / weights[kept].sum()
        error = float(np.mean((shares @ errors[kept]) ** 2))
        return safeguard.excess([outlooks[i] for i in kept], shares, error)

    everyone = list(range(len(members)))
    if excess(everyone) <= 1:
        return None
    return max(everyone, key=lambda i: max(weights[i], LEAST_SHARE) * excess([i]))


def stack(
    entries: list[Entry],
    holdout: Holdout,
    reasons: list[str],
    finish: Callable[[Members], list[Fit]],
    safeguard: Safeguard | None = None,
) -> Fit:
    """Weigh the usable candidates, and `finish` those that are kept. A member that then fails, or
    strays from kriging, is left out, and the rest are weighed again. If no candidate is left,
    return the first, which is the plainest."""
    faults = [entry.fault for entry in entries]
    while usable := [i for i, fault in enumerate(faults) if not fault]:
        weights = np.zeros(len(entries))
        weights[usable] = _weights([entries[i] for i in usable], holdout)
        kept = [int(i) for i in np.argsort(-weights) if weights[i]]
        finished = finish([(float(weights[i]), entries[i].fit) for i in kept])
        members = [(float(weights[i]), fit) for i, fit in zip(kept, finished, strict=True)]
        failed = [i for i, fit in zip(kept, finished, strict=True) if fit.status != "ok"]
        for i in failed:
            faults[i] = "it failed in its full fit"
        if failed:
            continue
        stray = safeguard and _worst_stray(members, [entries[i] for i in kept], safeguard)
        if stray is None:
            weighed = [(float(weights[i]), entries[i]) for i in usable]
            return _stacked(members, weighed, holdout, [*_left_out(entries, faults), *reasons])
        faults[kept[stray]] = "between the sites it strays too far from kriging or from the data"
    plainest = entries[0].fit
    notes = (
        "No candidate passed the default's checks, so this is the plainest of them.",
        *_left_out(entries[1:], faults[1:]),
        *reasons,
    )
    return dataclasses.replace(plainest, notes=(*plainest.notes, *notes))


def _left_out(entries: list[Entry], faults: list[str]) -> list[str]:
    return [
        f"Left out, as {fault}: {entry.fit.model.describe()}."
        for entry, fault in zip(entries, faults, strict=True)
        if fault
    ]


def _stacked(
    members: Members, weighed: list[tuple[float, Entry]], holdout: Holdout, reasons: list[str]
) -> Fit:
    """Return the heaviest member, holding the stack and the account of how it was chosen."""
    table: list[dict[str, Any]] = [
        {
            "model": entry.fit.model.describe(),
            "log_score": -float(entry.logs.mean()),
            "rmse": entry.rmse,
            "weight": weight,
        }
        for weight, entry in weighed
    ]
    line = "Weight {weight:.2f}, log score {log_score:.3f}, RMSE {rmse:.4g}: {model}."
    notes = [
        "The default stacks candidates by their log score and RMSE (lower is better) at "
        f"{holdout.describe()}.",
        *(line.format(**row) for row in table),
    ]
    heaviest = members[0][1]
    return dataclasses.replace(
        heaviest,
        diagnostics=heaviest.diagnostics | {"candidates": table},
        notes=(*notes, *reasons, *heaviest.notes),
        stack=tuple(members),
    )
