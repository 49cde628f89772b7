import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from nsgp_jax import kernels as k
from nsgp_jax.kernels import linalg

pytestmark = pytest.mark.usefixtures("x64")


def covariance(n, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    return points, np.asarray(k.exponential(k.distances(points), 2.0)) + 0.1 * np.eye(n)


@pytest.mark.parametrize("n", [7, 301])
def test_likelihood_and_adjoint_agree_with_plain_algebra(n):
    _, sigma = covariance(n)
    rows = np.random.default_rng(1).normal(size=(3, n))
    value, (by_rows, by_sigma) = jax.jit(jax.value_and_grad(k.gaussian_log_likelihood, (0, 1)))(
        rows, sigma
    )
    q = np.linalg.inv(sigma)
    assert value == pytest.approx(stats.multivariate_normal(cov=sigma).logpdf(rows).sum())
    np.testing.assert_allclose(by_rows, -rows @ q, atol=1e-9)
    np.testing.assert_allclose(by_sigma, (q @ rows.T @ rows @ q - 3 * q) / 2, atol=1e-8)


def test_second_derivatives_of_the_custom_rules():
    points, _ = covariance(5)
    tables = np.random.default_rng(2).normal(size=(2, 3, 5))

    @jax.jit
    def both(phi, tables):
        matrix = k.exponential(k.distances(points), phi)
        return linalg.gram(matrix, tables), linalg.invert(matrix)

    check_grads(both, (2.0, jnp.asarray(tables)), order=2, eps=1e-6, modes=["rev"])


@pytest.mark.parametrize("columns", [0, 1, 3])
def test_kriging_solves_the_lagrange_system(columns):
    points, sigma = covariance(12)
    y = np.random.default_rng(3).normal(size=(2, 9))
    inner, cross = sigma[:9, :9], sigma[:9, 9:]
    design = np.c_[np.ones(12), points][:, :columns]
    result = {
        0: lambda: k.simple_kriging(y, inner, cross, 1.1),
        1: lambda: k.ordinary_kriging(y, inner, cross, 1.1),
        3: lambda: k.universal_kriging(y, inner, cross, 1.1, design[:9], design[9:]),
    }[columns]()
    system = np.block([[inner, design[:9]], [design[:9].T, np.zeros((columns, columns))]])
    right = np.r_[cross, design[9:].T]
    solution = np.linalg.solve(system, right)
    np.testing.assert_allclose(result.mean, y @ solution[:9])
    np.testing.assert_allclose(result.variance, 1.1 - (solution * right).sum(axis=0))
