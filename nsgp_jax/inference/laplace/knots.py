"""Knots for the low-dimensional variance field (Huang 2008, sections 3.3.1 and 3.4)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.core.frame import Frame
from nsgp_jax.inference.common.profile import starting_point
from nsgp_jax.kernels import laplace
from nsgp_jax.kernels.correlations import squared_distances
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem
from nsgp_jax.solvers.base import needs_matrix

_TIE = 1e-4  # distances within this share of each other are told apart by precedence


def _precedence(frame: Frame) -> Float[Array, " n"]:
    """Rank the sites, from 0 to 1, whatever their order and the placing and unit of the plane.

    The sites of a grid tie in any distance, and values can tie too. A blend of a site's spread
    with its distances from two centres of the spread ties only where the data are symmetric.
    """
    spread = frame.constants["spread"]
    points, share = (frame.coords - frame.centre) / frame.radius, spread / jnp.max(spread)
    weights = jnp.stack([share, share**2])
    apart = squared_distances(points, weights @ points / jnp.sum(weights, axis=1, keepdims=True))
    score = jnp.pi * share + apart[:, 0] + jnp.sqrt(1 + apart[:, 1])
    return jnp.argsort(jnp.argsort(score)).astype(points.dtype) / len(points)


def even_knots(frame: Frame, count: int) -> Float[Array, "count d"]:
    """Spread knots over the sites: each next one at the site farthest from those so far, and
    then each moved to the centre of the sites nearest to it."""
    coords, favour = frame.coords - frame.centre, 1 + _TIE * _precedence(frame)
    seniority = 1 + _TIE * jnp.arange(count) / count

    def farthest(gap: Array, index: Array) -> tuple[Array, Array]:
        knot = coords[jnp.argmax(gap * favour)]
        apart = squared_distances(coords, knot[None])[:, 0]
        return jnp.where(index == 0, apart, jnp.minimum(gap, apart)), knot

    def recentre(_: Array | int, knots: Array) -> Array:
        apart = squared_distances(coords, knots) * seniority
        nearest = jax.nn.one_hot(jnp.argmin(apart, axis=1), count, dtype=coords.dtype)
        return (nearest.T @ coords + knots) / (nearest.sum(axis=0)[:, None] + 1)

    knots = jax.lax.scan(farthest, jnp.sum(coords**2, axis=1), jnp.arange(count))[1]
    return frame.centre + jax.lax.fori_loop(0, 20, recentre, knots)


def propose_knots(
    key: PRNGKeyArray, problem: Problem, even: Array, count: int, tries: int
) -> Float[Array, "tries count d"]:
    """Add sites drawn in proportion to |Y|, or with replicates to their sample variance."""
    frame, seen = problem
    spread = jnp.sum(seen.complete[0] ** 2, axis=0) + jnp.sum(seen.gappy[0] ** 2, axis=0)
    spread = spread / jnp.maximum(seen.counts, 1)
    weights = jnp.where(seen.times > 1, spread, jnp.sqrt(spread))
    weights = weights / jnp.max(weights) + 1e-12
    order = jnp.argsort(_precedence(frame))
    coords, weights = frame.coords[order], weights[order]

    def one(key: PRNGKeyArray) -> Array:
        extra = jax.random.choice(key, coords, (count - len(even),), replace=False, p=weights)
        return jnp.concatenate([even, extra])

    return jax.vmap(one)(jax.random.split(key, tries))


def with_knots(problem: Problem, knots: Array) -> Problem:
    """Put knots in the frame."""
    return problem._replace(frame=problem.frame.with_constants(knots=knots))


def with_best_knots(
    problem: Problem, proposals: Array, height: Callable[[Problem], Array]
) -> Problem:
    """Put in the frame the proposal that gives the greatest height."""
    heights = jax.lax.map(lambda knots: height(with_knots(problem, knots)), proposals)
    return with_knots(problem, proposals[jnp.nanargmax(heights)])


@needs_matrix
def choose_knots(model: Model, problem: Problem, key: PRNGKeyArray) -> Problem:
    """Fix half of the knots evenly, draw the rest many times, and keep the set whose mode has
    the highest joint density at the starting parameters."""
    assert model.field is not None
    assert model.field.rank is not None
    rank, n = model.field.rank, len(problem.frame.coords)
    even = even_knots(problem.frame, (rank + 1) // 2)
    tries = min(100, max(4, 10**9 // (rank * n**2 * 2)))
    proposals = propose_knots(key, problem, even, rank, tries)

    problem = with_knots(problem, proposals[0])
    params = starting_point(model, problem)
    covariance = model.at_sites(params, problem.frame, jnp.zeros(n)).factor.matrix()
    independent = eqx.tree_at(
        lambda o: o.serial, problem.observations, None, is_leaf=lambda x: x is None
    )
    likelihood = independent.scaled(covariance, problem.residual_weights(params))

    def height(trial: Problem) -> Array:
        loading = model.loading(params, trial.frame)[:, :rank]
        mode = laplace.find_mode(likelihood, loading, jnp.zeros(rank), max_steps=20)
        return laplace.log_joint(likelihood, loading, mode.position)

    return with_best_knots(problem, proposals, height)


def needs_knots(model: Model) -> bool:
    """Whether the model's variance field has low rank."""
    return model.field is not None and model.field.rank is not None
