"""The posterior density that the samplers explore.

Random effects are poor coordinates whether centred or not: the data pin some directions and the
prior the others, and the split moves with the hyperparameters. So a sampler moves z, and each
block of effects is the Gaussian that its prior and a fixed quadratic stand-in for the likelihood
would give, evaluated at z. This is only a change of variables; the posterior stays exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.laplace import whitened_precision
from nsgp_jax.kernels.linalg import cholesky
from nsgp_jax.model.conditionals import general_conditional
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, log_likelihood


class Quadratic(NamedTuple):
    """pull . e - e' curvature e / 2, in the log variance e at the sites."""

    curvature: Float[Array, "n n"]
    pull: Float[Array, " n"]


class Rotated(NamedTuple):
    """The same for independent effects, along the eigenvectors of its curvature."""

    axes: Float[Array, "k k"]
    curvature: Float[Array, " k"]
    pull: Float[Array, " k"]


class Transport(NamedTuple):
    """The stand-ins for the field and for each block of independent effects."""

    field: Quadratic | None
    effects: dict[str, Rotated]


def no_transport(model: Model, frame: Frame) -> Transport:
    """Return the transport that changes nothing, so that effects are non-centred."""
    n, space = len(frame.coords), model.posterior_space(frame)
    sizes = {name: jnp.size(p.start) for name, p in space.parameters.items() if p.scale}
    return Transport(
        Quadratic(jnp.zeros((n, n)), jnp.zeros(n)) if model.has_latent else None,
        {name: Rotated(jnp.eye(k), jnp.zeros(k), jnp.zeros(k)) for name, k in sizes.items()},
    )


def evaluate(
    model: Model, problem: Problem, transport: Transport, x: Float[Array, " d"]
) -> tuple[Float[Array, ""], Params]:
    """Return the log posterior density at x, with every constant, and the parameters there."""
    space = model.posterior_space(problem.frame)
    params, log_volume = model.complete(space.constrain(x), problem.frame), space.log_jacobian(x)
    for name, (axes, curvature, pull) in transport.effects.items():
        scale = params[str(space.parameters[name].scale)]
        sd = (1 + scale**2 * curvature) ** -0.5
        white = axes @ (sd * (scale * sd * pull + params[name].ravel()))
        params[name], log_volume = white.reshape(params[name].shape), log_volume + jnp.log(sd).sum()
    eta = None
    if (field := transport.field) is not None:
        loading, level = model.loading(params, problem.frame), jnp.log(params["sigma2"])
        params["latent"], log_shrink = jax.lax.cond(
            jnp.any(field.curvature != 0),
            lambda z: _transport_field(field, loading, level, z),
            lambda z: (z, jnp.zeros_like(level)),
            params["latent"],
        )
        eta, log_volume = loading @ params["latent"], log_volume + log_shrink
    value = log_likelihood(model, problem, params, eta) + space.log_prior(params) + log_volume
    return jnp.where(jnp.isfinite(value), value, -jnp.inf), params


def _transport_field(
    field: Quadratic, loading: Array, level: Array, z: Array
) -> tuple[Array, Array]:
    """Return the whitened field at z, and the log volume factor of that map."""
    root = cholesky(whitened_precision(field.curvature, loading))
    pull = (field.pull - level * field.curvature.sum(axis=1)) @ loading
    shifted = solve_triangular(root, pull, lower=True) + z
    return solve_triangular(root, shifted, lower=True, trans=1), -jnp.log(root.diagonal()).sum()


def fit_transport(model: Model, problem: Problem, x: Array, hessian: Array) -> Transport:
    """Build the stand-ins at a mode of the non-centred density, from minus its Hessian there."""
    space = model.posterior_space(problem.frame)
    params, effects, field = model.complete(space.constrain(x), problem.frame), {}, None
    for name, parameter in space.parameters.items():
        if parameter.scale:
            block, scale = space.slices[name], params[parameter.scale]
            values, axes = jnp.linalg.eigh(hessian[block, block])
            curvature = jnp.maximum(values - 1, 0) / scale**2
            effects[name] = Rotated(
                axes, curvature, (scale * curvature + 1 / scale) * (x[block] @ axes)
            )
    if model.has_latent:
        likelihood = general_conditional(model, problem, params)
        eta = model.loading(params, problem.frame) @ params["latent"]
        fisher = likelihood.safe_curvature(eta)
        pull = fisher @ (eta + jnp.log(params["sigma2"])) + likelihood.gradient(eta)
        field = Quadratic(fisher, pull)
    return Transport(field, effects)
