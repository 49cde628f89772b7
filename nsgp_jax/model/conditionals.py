"""The likelihood as a function of the latent log variance, in the cheapest form that is exact."""

import equinox as eqx
import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.laplace import Conditional
from nsgp_jax.kernels.linalg import add_diagonal, cut_off, invert
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem
from nsgp_jax.solvers.base import Process, needs_matrix
from nsgp_jax.solvers.observations import Observations


class GeneralConditional(eqx.Module):
    """The general case, which factorises the covariance anew for each eta."""

    signal: Float[Array, "n n"]
    noise: Float[Array, "#n"]
    observations: Observations
    mix: Float[Array, " q"]
    process: Process

    def _signal(self, eta: Array) -> Float[Array, "n n"]:
        return self.signal * jnp.outer(jnp.exp(eta / 2), jnp.exp(eta / 2))

    def log_density(self, eta: Float[Array, " n"]) -> Float[Array, ""]:
        covariance = add_diagonal(self._signal(eta), self.noise)
        seen, carried = self.observations, self.process.carried(self.observations.serial)
        return seen.log_likelihood(*seen.forms(covariance, self.mix[None], carried))

    def log_densities(self, etas: Float[Array, "k n"]) -> Float[Array, " k"]:
        return jax.lax.map(jax.checkpoint(lambda eta: self.log_density(eta)), etas)

    def gradient(self, eta: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.grad(lambda eta: self.log_density(eta))(eta)

    def curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        if not self.observations.is_complete:
            product = jax.linearize(lambda eta: self.gradient(eta), eta)[1]
            return -jax.lax.map(jax.checkpoint(product), jnp.eye(len(eta)))
        signal, precision, times = self._pieces(eta)
        solved = jnp.tensordot(self.mix, self.observations.complete, 1) @ precision
        outer = solved.T @ solved
        slope = (outer - times * precision) * signal
        bend = _trace_pairs(signal, precision, outer - times * precision / 2)
        return bend - add_diagonal(slope, jnp.sum(slope, axis=1)) / 4

    def safe_curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        """Return the Fisher information, counting the average site's times as complete."""
        signal, precision, times = self._pieces(eta)
        return times / 2 * _trace_pairs(signal, precision, precision)

    def volume_curvature(
        self, eta: Float[Array, " n"], root: Float[Array, "j n"]
    ) -> Float[Array, "n n"]:
        """The Fisher information is bounded and changes slowly, so this term is left out."""
        return jnp.zeros_like(self.signal)

    def _pieces(self, eta: Array) -> tuple[Array, Array, Array]:
        signal = self._signal(eta)
        precision = invert(add_diagonal(signal, self.noise))[0]
        return signal, precision, jnp.mean(self.observations.counts)


def _trace_pairs(signal: Array, a: Array, b: Array) -> Float[Array, "n n"]:
    """Return tr(A S_i B S_j), where S_i is the derivative of the covariance in eta_i."""
    a_k, b_k = a @ signal, b @ signal
    return (a_k * b_k.T + a_k.T * b_k + a * (signal @ b_k) + b * (signal @ a_k)) / 4


def is_scaled(model: Model) -> bool:
    """Whether the latent field only rescales the sites, so that a draw costs O(n^2)."""
    return not model.nugget.additive and not model.autocorrelation


@needs_matrix
def general_conditional(model: Model, problem: Problem, params: Params) -> GeneralConditional:
    """Return the general form of the likelihood."""
    frame, observations = problem
    factor = model.at_sites(params, frame, jnp.zeros(len(frame.coords))).factor
    noise = jnp.add(*model.noise_at(params, frame, frame.points)) * model.nugget.additive
    kept, mix = observations.counts > 0, problem.residual_weights(params)
    signal = cut_off(add_diagonal(factor.matrix(), -noise), kept, 0)
    return GeneralConditional(signal, jnp.where(kept, noise, 1), observations, mix, factor.process)


def conditional(
    model: Model, problem: Problem, params: Params, jitter: Array | None = None
) -> Conditional:
    """Return log p(y | eta) at these parameters, with any more jitter than the model's own."""
    general = general_conditional(model, problem, params)
    if jitter is not None:
        signal = add_diagonal(general.signal, jitter * jnp.diagonal(general.signal))
        general = eqx.tree_at(lambda g: g.signal, general, signal)
    return problem.observations.scaled(general.signal, general.mix) if is_scaled(model) else general
