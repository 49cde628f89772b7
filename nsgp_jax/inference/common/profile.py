"""The Gaussian likelihood with the mean and the overall scale worked out in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.linalg import invert
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem


class Profile(NamedTuple):
    """The maximised log likelihood, where it is reached, and the covariance of beta there."""

    log_likelihood: Float[Array, ""]
    params: Params
    beta_covariance: Float[Array, "p p"]


def scale_names(model: Model) -> tuple[str, ...]:
    """Return the parameters that grow together with the covariance, if none of them is fixed."""
    names = ("sigma2", *(model.nugget.scaled or ()))
    return (
        () if model.nugget.scaled is None or any(name in model.fixed for name in names) else names
    )


def profile(model: Model, problem: Problem, params: Params, eta: Array | None = None) -> Profile:
    """Maximise over beta and the scale, holding the other parameters and the latent field."""
    factor = model.at_sites(params, problem.frame, eta).factor
    found = factor.forms(problem.observations, profiled_tables(model, problem, params))
    return from_forms(model, problem, params, *found)


def _estimates_mean(model: Model, params: Params) -> bool:
    return "beta" in params and "beta" not in model.fixed


def profiled_tables(model: Model, problem: Problem, params: Params) -> Float[Array, "k q"]:
    """Return the mixes of the observations' tables whose forms the profile needs."""
    if _estimates_mean(model, params):
        return jnp.eye(len(problem.observations.complete))
    return problem.residual_weights(params)[None]


def from_forms(
    model: Model, problem: Problem, params: Params, forms: Array, log_det: Array
) -> Profile:
    """Return the profile, given those forms and the log determinant."""
    frame, observations = problem
    params, spread, mix = dict(params), jnp.zeros((0, 0)), jnp.ones(1)
    if _estimates_mean(model, params):  # at its maximum, beta's own derivative does not matter
        frozen = jax.lax.stop_gradient(forms)
        spread = invert(frozen[1:, 1:])[0] if len(frozen) > 2 else 1 / frozen[1:, 1:]
        mix = jnp.append(1.0, -spread @ frozen[1:, 0])
        params["beta"] = frame.constants["beta_start"] - mix[1:]

    count, quadratic = jnp.sum(observations.counts), mix @ forms @ mix
    scale = quadratic / count if scale_names(model) else 1.0
    params |= {name: scale * params[name] for name in scale_names(model)}
    value = -(count * jnp.log(2 * jnp.pi * scale) + log_det + quadratic / scale) / 2
    return Profile(value, params, scale * spread)


def starting_point(model: Model, problem: Problem) -> Params:
    """Return every parameter, with phi_z the best of a coarse scan as a stationary model."""
    frame = problem.frame
    start, flat = model.complete({}, frame), jnp.zeros(len(frame.coords))
    if "phi_z" not in model.free(frame):
        return profile(model, problem, start, flat).params

    def at(length: Array) -> Profile:
        return profile(model, problem, start | {"phi_z": model.correlation.rate(length)}, flat)

    lengths = jnp.geomspace(frame.spacing, 3 * frame.radius, 6)
    scan = jax.lax.map(at, lengths)
    best = jnp.argmax(jnp.nan_to_num(scan.log_likelihood, nan=-jnp.inf))
    start = {name: values[best] for name, values in scan.params.items()}
    if model.field and model.has_latent and model.field.rank is None and "phi_alpha" in start:
        # A stationary fit blames Z for the roughness of alpha too (Huang 2008, eq. 2.2).
        rough = model.field.correlation.rate(1.5 * lengths[best])
        start["phi_z"] = model.correlation.rate(1.2 * lengths[best])
        start["phi_alpha"] = jnp.maximum(start["phi_alpha"], rough)
    return start
