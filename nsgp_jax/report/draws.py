"""What the figures take from a fit: one member of a stack, and a few of its draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.draws import affordable_draws, map_draws

DRAWS = 40


def check_fit(fit: Fit) -> None:
    """Refuse anything but a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"the fit is a {type(fit).__name__}; give the result of ns.fit or ns.load")


def member_with(fit: Fit, test: Callable[[Fit], object], otherwise: str) -> Fit:
    """Return the heaviest member that passes the test, or refuse with this message."""
    check_fit(fit)
    for _, member in fit.members:
        if test(member):
            return member
    raise InputError(otherwise)


def is_warped(fit: Fit) -> bool:
    """Whether the model has a warp other than the identity."""
    return not fit.model.warp.traits.plain


def variance_varies(fit: Fit) -> bool:
    """Whether the variance may differ by place, which a plain space-time covariance rules out."""
    model = fit.model
    stationary = model.covariance is None or (model.timed and not model.covariance.on_lattice)
    return not (model.variance.traits.plain and stationary)


def warped_member(fit: Fit) -> Fit:
    """Return the member whose warp the figures show: the heaviest that bends, if any does."""
    linear = member_with(
        fit, is_warped, "this model has no warp; fit a deformation or an anisotropic model"
    )
    bent = (m for _, m in fit.members if not m.model.warp.traits.linear)
    return next(bent, linear)


def lighter(fit: Fit, most: int = DRAWS) -> Fit:
    """Return the fit with no more draws than a picture needs."""
    stack = tuple((weight, lighter(member, most)) for weight, member in fit.stack)
    shared, varying = fit.thinned(most)
    count = min(most, len(fit.weights))
    draws = {name: value[None] for name, value in shared.items()} | varying
    return dataclasses.replace(fit, draws=draws, weights=np.full(count, 1 / count), stack=stack)


def each_draw(
    fit: Fit, one: Callable, *rest: Any, bootstrap: bool = False, latent: bool = False
) -> Any:
    """Stack the traceable `one(model, frame, params, *rest)` over a few draws.

    Args:
        bootstrap: Use the bootstrap's estimates, if there are any.
        latent: Whether `one` depends on the variance field; if not, one draw of it is enough.
    """
    shared, varying = fit.thinned(affordable_draws(fit, DRAWS), bootstrap=bootstrap)
    if not latent and "latent" in varying:
        shared["latent"] = varying.pop("latent")[0]
    return map_draws(one, fit, (shared, varying), *rest)
