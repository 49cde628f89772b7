"""One Gaussian log likelihood and its gradient in the covariance, against bare LAPACK."""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from experiments.benchmarks.harness import Comparison, Measurement, double_precision_jax, repeat

_REPEATS = 31


def simulate(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return residuals and their covariance."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(n, 2))
    return rng.standard_normal(n), np.exp(-5 * cdist(coords, coords)) + 0.1 * np.eye(n)


def ours(n: int) -> Measurement:
    """Differentiate the kernel."""
    jax = double_precision_jax()
    both = jax.jit(jax.value_and_grad(ns.kernels.gaussian_log_likelihood, argnums=1))
    given = jax.device_put(simulate(n))

    def evaluate(_: int) -> list[float]:
        value, gradient = both(*given)
        return [value.item(), *np.asarray(gradient)[-1, :3]]

    return repeat(evaluate, _REPEATS)


def bare(n: int) -> Measurement:
    """Factorise, solve and invert, and form only the entries of the gradient that are checked."""
    y, covariance = simulate(n)

    def evaluate(_: int) -> list[float]:
        factor = lapack.dpotrf(covariance.T, lower=True, clean=False)[0]
        solved, log_det = (
            lapack.dpotrs(factor, y, lower=True)[0],
            2 * np.log(factor.diagonal()).sum(),
        )
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        value = -(y @ solved + log_det + n * np.log(2 * np.pi)) / 2
        return [value, *(solved[-1] * solved[:3] - inverse[-1, :3]) / 2]

    return repeat(evaluate, _REPEATS)


def agree(mine: list, theirs: list) -> tuple[bool, str]:
    """Compare the value and three entries of the gradient."""
    gap = np.abs(np.subtract(mine[0], theirs[0])).max()
    return gap < 1e-7, f"largest difference {gap:.0e}"


COMPARISON = Comparison("One likelihood and gradient", (1000,), ours, {"LAPACK": bare}, agree)
