"""The Laplace importance density of a latent Gaussian vector (Huang 2008, section 3.1.1).

The latent vector is eta = A v with v standard normal. Working in v avoids the inverse of the
latent correlation matrix, which is numerically singular for smooth fields.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.kernels.linalg import add_diagonal, cholesky, invert, invert_lower


@runtime_checkable
class Climbable(Protocol):
    """A pytree that gives a log density of eta and its derivatives."""

    def log_density(self, eta: Float[Array, " n"]) -> Float[Array, ""]: ...

    def gradient(self, eta: Float[Array, " n"]) -> Float[Array, " n"]: ...

    def curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        """Return minus the Hessian: K* of eq. 3.10."""
        ...

    def safe_curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        """Return a positive semidefinite stand-in for the curvature."""
        ...


@runtime_checkable
class Conditional(Climbable, Protocol):
    """log p(y | eta)."""

    def log_densities(self, etas: Float[Array, "k n"]) -> Float[Array, " k"]: ...

    def volume_curvature(
        self, eta: Float[Array, " n"], root: Float[Array, "j n"]
    ) -> Float[Array, "n n"]:
        """Return the Hessian of log|I + A' K A| / 2 for the stand-in K, or enough of it for
        Newton's method. root' root is the posterior covariance of eta under K."""
        ...


class Mode(NamedTuple):
    """Where Newton's method stands, with the Cholesky factor of its last matrix.

    `step_missed` is set if the last step missed its predicted gain. With `position`, it is all that
    a paused climb needs to go on exactly as it would have.
    """

    position: Float[Array, " j"]
    factor: Float[Array, "j j"]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]
    steps: Int[Array, ""]
    step_missed: Bool[Array, ""]


class LaplaceDensity(NamedTuple):
    """The Gaussian density of v at its posterior mode, and the likelihood that it implies."""

    mode: Float[Array, " j"]
    precision: Float[Array, "j j"]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]


def log_joint(likelihood: Climbable, loading: Array, v: Float[Array, " j"]) -> Float[Array, ""]:
    """Return log p(y | v) - |v|^2 / 2."""
    return likelihood.log_density(loading @ v) - v @ v / 2


def whitened_precision(curvature: Array, loading: Float[Array, "n j"]) -> Float[Array, "j j"]:
    """Return I + A' K A."""
    return add_diagonal(loading.T @ (curvature @ loading), 1.0)


def find_mode(
    likelihood: Climbable,
    loading: Float[Array, "n j"],
    start: Float[Array, " j"],
    *,
    max_steps: Int[Array, ""] | int = 200,
    step_missed: Bool[Array, ""] | bool = False,
) -> Mode:
    """Climb the joint density by damped Newton steps. Nothing is differentiated through it.

    The likelihood is stiff in exp(-eta / 2), not in eta, so its ridges curve. Each step follows
    a parabola that bends with them. Off a ridge the Hessian misleads, so a step that misses its
    predicted gain is followed by a Gauss-Newton step back onto the ridge. To resume a climb, give
    its `position` as the start, and its `step_missed`.
    """
    likelihood, loading, start = jax.lax.stop_gradient((likelihood, loading, start))
    tolerance = 10 * jnp.sqrt(jnp.finfo(start.dtype).eps)

    def step(carry: tuple[Mode, Array]) -> tuple[Mode, Array]:
        mode, height = carry
        v = mode.position
        eta = loading @ v
        safe = likelihood.safe_curvature(eta)
        curvature = jnp.where(mode.step_missed, safe, likelihood.curvature(eta))
        factor = cholesky(whitened_precision(curvature, loading))
        definite = jnp.isfinite(factor[-1, -1])
        concave = definite & ~mode.step_missed
        factor = jax.lax.cond(
            definite, lambda: factor, lambda: cholesky(whitened_precision(safe, loading))
        )
        slope = joint_slope(likelihood, loading, v)
        direction = cho_solve((factor, True), slope)
        bend = cho_solve((factor, True), safe @ (loading @ direction) ** 2 @ loading) / 4
        gain = slope @ direction

        def along(length: Array) -> Array:
            return v + length * direction + length**2 * bend

        def too_long(trial: tuple[Array, Array]) -> Array:
            length, reached = trial
            rises = reached >= height + 0.1 * length * gain - tolerance
            return ~rises & (length > 1e-9)

        def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            return trial[0] / 2, log_joint(likelihood, loading, along(trial[0] / 2))

        # Near a saddle the Gauss-Newton step is far too short.
        longest = jnp.where(definite, 1, jnp.clip(0.1 / jnp.sqrt(gain), 1, 1024))
        untried = 2 * longest, jnp.full_like(gain, -jnp.inf)
        length, reached = jax.lax.while_loop(too_long, halve, untried)
        converged = concave & (gain < 100 * tolerance)
        stuck = ~(length > 1e-9) | ~jnp.isfinite(reached)
        position = jnp.where(stuck, v, along(length))
        on_course = concave & (jnp.abs(reached - height - gain / 2) < 0.1 * gain + tolerance)
        missed = ~mode.step_missed & ~on_course  # a Gauss-Newton step predicts no gain to miss
        failed = stuck & ~converged
        return Mode(position, factor, converged, failed, mode.steps + 1, missed), reached

    def unfinished(carry: tuple[Mode, Array]) -> Array:
        mode = carry[0]
        return ~mode.converged & ~mode.failed & (mode.steps < max_steps)

    no, identity = jnp.array(False), jnp.eye(len(start), dtype=start.dtype)
    first = Mode(start, identity, no, no, jnp.int32(0), jnp.asarray(step_missed))
    return jax.lax.while_loop(unfinished, step, (first, log_joint(likelihood, loading, start)))[0]


def joint_slope(likelihood: Climbable, loading: Array, v: Float[Array, " j"]) -> Float[Array, " j"]:
    """Return the gradient of `log_joint` in v."""
    return likelihood.gradient(loading @ v) @ loading - v


def attach_gradient(likelihood: Conditional, loading: Array, mode: Mode) -> Float[Array, " j"]:
    """Return the mode with its first derivative in the likelihood and the loading, which is all
    that a search needs. Higher derivatives would be wrong: for those use `implicit_mode`.

    One more Newton step with a frozen matrix has the derivative that the implicit function
    theorem gives.
    """
    slope = joint_slope(likelihood, loading, mode.position)
    return mode.position + jnp.where(mode.converged, cho_solve((mode.factor, True), slope), 0)


def implicit_mode(likelihood: Conditional, loading: Array, mode: Mode) -> Float[Array, " j"]:
    """Return the mode with its derivatives of every order, as the root of the joint slope."""
    held_likelihood, held_loading = jax.lax.stop_gradient((likelihood, loading))
    v = attach_gradient(held_likelihood, held_loading, mode)
    factor = cholesky(whitened_precision(held_likelihood.curvature(held_loading @ v), held_loading))
    factor = jnp.where(jnp.isfinite(factor[-1, -1]), factor, mode.factor)

    def divide_by_hessian(_: Callable, right: Array) -> Array:
        return jnp.where(mode.converged, -cho_solve((factor, True), right), 0)

    return jax.lax.custom_root(
        partial(joint_slope, likelihood, loading),
        v,
        solve=lambda _, root: root,
        tangent_solve=partial(jax.lax.custom_linear_solve, solve=divide_by_hessian, symmetric=True),
    )


def usable_curvature(
    likelihood: Conditional, loading: Array, eta: Float[Array, " n"], floor: float = 0.3
) -> Float[Array, "n n"]:
    """Return the curvature, or its Gauss-Newton form where the density is not well peaked."""
    exact = likelihood.curvature(eta)
    peaked = is_peaked(whitened_precision(exact, loading), floor)
    return jnp.where(peaked, exact, likelihood.safe_curvature(eta))


def is_peaked(precision: Float[Array, "j j"], floor: float = 0.3) -> Bool[Array, ""]:
    """Return whether every eigenvalue is above the floor; those of the prior are 1.

    Where a mode is about to merge with a saddle, one eigenvalue falls to zero and Laplace's
    approximation rises without bound, although the likelihood does not.
    """
    return jnp.isfinite(cholesky(add_diagonal(jax.lax.stop_gradient(precision), -floor))[-1, -1])


def laplace_density(
    likelihood: Conditional, loading: Array, mode: Mode, curvature: Callable[[Array], Array]
) -> LaplaceDensity:
    """Expand the joint density about the mode (eqs. 3.8 and 3.9), with this K* of eta. The mode's
    position brings its own derivatives."""
    v = mode.position
    precision = whitened_precision(curvature(loading @ v), loading)
    value = log_joint(likelihood, loading, v) - invert(precision)[1] / 2
    return LaplaceDensity(v, precision, value, mode.converged & jnp.isfinite(value))


def importance_draws(
    likelihood: Conditional, loading: Array, density: LaplaceDensity, noise: Float[Array, "k j"]
) -> tuple[Float[Array, "k j"], Float[Array, " k"]]:
    """Turn standard normal noise into draws of v and their log weights (eq. 3.3).

    Holding the noise fixed gives common random numbers: the weights are smooth in the parameters.
    """
    root = invert_lower(cholesky(density.precision))
    draws = density.mode + noise @ root
    heights = likelihood.log_densities(draws @ loading.T) - jnp.sum(draws**2, axis=1) / 2
    return draws, heights + jnp.sum(noise**2, axis=1) / 2 + jnp.sum(jnp.log(jnp.diagonal(root)))
