"""Likelihoods and Bayes factors of finished fits."""

from typing import NamedTuple

import numpy as np

from nsgp_jax.errors import FitError, InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.common.runners import random_key
from nsgp_jax.model.problem import prepare


class BayesFactor(NamedTuple):
    """The log Bayes factor of the first model over the second, with its Monte Carlo error."""

    log_bayes_factor: float
    standard_error: float
    verdict: str


class AnnealedLikelihood(NamedTuple):
    """A log likelihood, its Monte Carlo standard error, and Laplace's approximation to it."""

    value: float
    standard_error: float
    laplace: float


@on_host()
def compare(first: Fit, second: Fit) -> BayesFactor:
    """Compare two fits by the bayes method to the same data, on the scale of Kass and Raftery.

    Args:
        first: A fit of one named model.
        second: Another.

    Returns:
        The `log_bayes_factor`, log p(y | first) - log p(y | second), its Monte Carlo
        `standard_error`, and a `verdict` in words.

    Raises:
        InputError: A fit has no evidence, or the two differ in data, transform or site levels.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> data = ns.Data(x, np.sin(x))
        >>> models = [ns.gp(mean="zero", fixed={"phi_z": 0.3, "nugget": v}) for v in (0.01, 5.0)]
        >>> ns.compare(*[ns.fit(model, data, method="bayes") for model in models]).verdict
        'decisive evidence for the first model'
    """
    for fit in (first, second):
        if "log_evidence" not in fit.diagnostics or len(fit.members) > 1:
            kind = "a stack of models" if len(fit.members) > 1 else f"a fit by {fit.method}"
            raise InputError(f"{kind} has no evidence; fit one named model by the bayes method")
    if _fingerprint(first) != _fingerprint(second):
        raise InputError("the fits are to different data or transforms; refit them to the same")
    if (first.model.mean.kind == "site") != (second.model.mean.kind == "site"):
        raise InputError("site levels have a flat prior, so both models must have them, or neither")
    a, b = first.diagnostics, second.diagnostics
    difference = a["log_evidence"] - b["log_evidence"]
    error = float(np.hypot(a["log_evidence_se"], b["log_evidence_se"]))
    strength = ("weak", "positive", "strong", "decisive")[
        np.searchsorted(np.log([3, 20, 150]), abs(difference))
    ]
    verdict = f"{strength} evidence for the {'first' if difference > 0 else 'second'} model"
    if abs(difference) < 2 * error:
        verdict = "no difference beyond Monte Carlo error"
    if {first.status, second.status} != {"ok"}:
        verdict += ", but the chains cannot be trusted"
    return BayesFactor(float(difference), error, verdict)


def _fingerprint(fit: Fit) -> tuple:
    """What the evidence is a density of, whatever the order of the sites."""
    data = fit.data
    table = data.values if data.covariance is None else data.covariance
    return np.sort(table, axis=None).tobytes(), data.sample_size, fit.model.transform


@on_host()
def annealed_likelihood(
    fit: Fit, *, particles: int = 64, stages: int = 200, seed: int = 0
) -> AnnealedLikelihood:
    """Estimate the log likelihood of a model with a variance field at a fit's parameters.

    It anneals from the Laplace density, so it stays right where importance weights collapse.
    Raise `stages` or `particles` until the standard error is small enough.

    Args:
        fit: A fit by maximum likelihood.
        particles: The number of independent runs.
        stages: The number of steps from the Laplace density to the posterior.
        seed: That of the random numbers.

    Returns:
        The `value`, its Monte Carlo `standard_error`, and Laplace's approximation as `laplace`.

    Raises:
        InputError: The fit is of another kind, or there are too few particles or stages.
        FitError: The field has no usable mode.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> held = {"sigma2": 0.5, "phi_z": 0.3, "tau2": 0.5, "phi_alpha": 0.3}
        >>> model = ns.shp(mean="zero", nugget="none", fixed=held)
        >>> found = ns.annealed_likelihood(ns.fit(model, ns.Data(x, np.sin(x))))
        >>> abs(found.value - found.laplace) < 0.5
        True
    """
    from nsgp_jax.inference.laplace.annealing import anneal

    if not fit.model.has_latent or fit.method != "ml":
        raise InputError(
            "annealing needs a maximum likelihood fit of a model with a variance field"
        )
    if particles < 2 or stages < 1:
        raise InputError("annealing needs at least 2 particles and 1 stage")
    shared, _ = fit.thinned(1)
    problem = prepare(fit.model, fit.data)._replace(frame=fit.frame)
    found = np.asarray(anneal(fit.model, problem, shared, random_key(seed), particles, stages))
    if not np.isfinite(found).all():
        raise FitError("annealing found no usable mode of the variance field; add a nugget")
    return AnnealedLikelihood(*found.tolist())
