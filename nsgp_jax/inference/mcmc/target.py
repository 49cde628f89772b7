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

from nsgp_jax.arrays import Array, Bool, Float
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.laplace import whitened_precision
from nsgp_jax.kernels.linalg import cholesky, gram, invert_lower
from nsgp_jax.model.conditionals import general_conditional
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, log_likelihood

_MANY_TIMES = 30


class Quadratic(NamedTuple):
    """pull . e - e' curvature e / 2, in the log variance e at the sites."""

    curvature: Float[Array, "n n"]
    pull: Float[Array, " n"]


class Rotated(NamedTuple):
    """The same for independent effects, along the eigenvectors of its curvature."""

    axes: Float[Array, "k k"]
    curvature: Float[Array, " k"]
    pull: Float[Array, " k"]


class Diagonal(NamedTuple):
    """The same for a rough field, along fixed `axes` in which its prior at the mode is white. Only
    the prior's variances along them are followed, which spares a factorisation at each step.

    `level` is how the pull falls with the log of sigma2. Until it is `fitted`, the field is
    non-centred; None says for good that it is.
    """

    axes: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    curvature: Float[Array, " n"]
    pull: Float[Array, " n"]
    level: Float[Array, " n"]
    log_volume: Float[Array, ""]
    fitted: Bool[Array, ""] | None


class Transport(NamedTuple):
    """The stand-ins for the field and for each block of independent effects."""

    field: Quadratic | Diagonal | None
    effects: dict[str, Rotated]


def _is_rough(model: Model, frame: Frame) -> bool:
    """Whether the field has site effects, a rough correlation and replicates to pin it. Its prior's
    eigenvectors then matter little."""
    field = model.field
    if field is None or field.rank or len(frame.constants["times"]) < _MANY_TIMES:
        return False
    return field.site_effects and field.correlation.traits.rough


def settled(transport: Transport) -> Transport:
    """Return a fitted transport, with no choice left to make at each step."""
    if isinstance(transport.field, Diagonal):
        return transport._replace(field=transport.field._replace(fitted=None))
    return transport


def no_transport(model: Model, frame: Frame) -> Transport:
    """Return the transport that changes nothing, so that effects are non-centred."""
    n, space = len(frame.coords), model.posterior_space(frame)
    sizes = {name: jnp.size(p.start) for name, p in space.parameters.items() if p.scale}
    field: Quadratic | Diagonal = Quadratic(jnp.zeros((n, n)), jnp.zeros(n))
    if _is_rough(model, frame):
        eye, zeros = jnp.eye(n), jnp.zeros(n)
        field = Diagonal(eye, eye, zeros, zeros, zeros, jnp.zeros(()), jnp.array(False))
    return Transport(
        field if model.has_latent else None,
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
    if isinstance(field := transport.field, Diagonal):
        eta, height = _rough_field(model, problem.frame, params, field)
        rest = space.log_prior(params | {"latent": 0 * eta}) + log_volume + height
        params["latent"] = solve_triangular(model.loading(params, problem.frame), eta, lower=True)
        value = log_likelihood(model, problem, params, eta) + rest
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), params
    if field is not None:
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


def _rough_field(
    model: Model, frame: Frame, params: Params, field: Diagonal
) -> tuple[Array, Array]:
    """Return eta, and its log prior density with the map's volume, less that of a zero `latent`."""
    assert model.field is not None
    prior = model.field.covariance(params, model.warp.at_sites(params, frame), model.jitter)
    z, pull = params["latent"], field.pull - jnp.log(params["sigma2"]) * field.level

    def moved() -> tuple[Array, Array]:
        variances = jnp.sum(field.inverse @ prior * field.inverse, axis=1)
        sd = (1 / variances + field.curvature) ** -0.5
        eta = field.axes @ (sd * (sd * pull + z))
        form, log_det = gram(prior, eta[None, None])
        return eta, field.log_volume + jnp.log(sd).sum() - (form[0, 0] + log_det) / 2

    if field.fitted is None:
        return moved()
    return jax.lax.cond(field.fitted, moved, lambda: (cholesky(prior) @ z, -z @ z / 2))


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
    params, effects = model.complete(space.constrain(x), problem.frame), {}
    field: Quadratic | Diagonal | None = None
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
        eta = (loading := model.loading(params, problem.frame)) @ params["latent"]
        fisher = likelihood.safe_curvature(eta)
        pull = fisher @ (eta + jnp.log(params["sigma2"])) + likelihood.gradient(eta)
        field = Quadratic(fisher, pull)
        if _is_rough(model, problem.frame):
            values, vectors = jnp.linalg.eigh(loading.T @ fisher @ loading)
            axes, inverse = loading @ vectors, vectors.T @ invert_lower(loading)
            along = jnp.maximum(values, 0), pull @ axes, fisher.sum(axis=1) @ axes
            field = Diagonal(
                axes, inverse, *along, jnp.log(loading.diagonal()).sum(), jnp.array(True)
            )
    return Transport(field, effects)
