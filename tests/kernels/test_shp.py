import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.diagnostics import psis_weights
from scipy import special, stats

from nsgp_jax import kernels as k
from nsgp_jax.kernels.shp import ScaledGaussian

pytestmark = pytest.mark.usefixtures("x64")
likelihood = jax.jit(k.shp_log_likelihood, static_argnames="draws")


def matrices(x, phi_z=2.0, phi_alpha=1.0):
    d = k.distances(jnp.asarray(x))
    return k.exponential(d, phi_z), k.gaussian(d, phi_alpha)


def quadrature(y, r_z, r_alpha, sigma2, tau2):
    nodes, weights = special.roots_hermitenorm(50)
    index = np.array(list(itertools.product(range(50), repeat=len(r_z))))
    scale = np.exp(np.sqrt(tau2) * nodes[index] @ np.linalg.cholesky(r_alpha).T / 2)
    law = stats.multivariate_normal(cov=sigma2 * np.asarray(r_z))
    logs = sum(law.logpdf(row / scale) - np.log(scale).sum(1) for row in np.atleast_2d(y))
    return special.logsumexp(logs, b=np.prod(weights[index] / weights.sum(), axis=1))


@pytest.mark.parametrize("y", [[0.8], [0.8, -0.3], [0.8, -0.3, 1.5], [[0.8, -0.3], [0.1, 0.4]]])
def test_monte_carlo_likelihood_agrees_with_quadrature(y):
    y = np.array(y)
    r = matrices([0.0, 0.6, 1.5][: y.shape[-1]])
    found = likelihood(jax.random.key(0), y, *r, 0.5, 1.5, draws=100_000)
    assert found.converged
    assert found.value == pytest.approx(quadrature(y, *r, 0.5, 1.5), abs=0.01)


@pytest.mark.parametrize("tau2", [0.0, 1e-10])
def test_vanishing_tau_gives_the_gaussian_likelihood(tau2):
    r_z, r_alpha = matrices(np.linspace(0, 2, 20))
    y = np.random.default_rng(0).normal(size=20)
    exact = stats.multivariate_normal(cov=3 * np.asarray(r_z)).logpdf(y)
    found = likelihood(jax.random.key(0), y, r_z, r_alpha, 3.0, tau2)
    np.testing.assert_allclose([found.value, found.laplace], exact, atol=1e-5)
    assert found.ess == pytest.approx(1000)
    assert found.pareto_k < 0.7


def test_gradients_agree_with_finite_differences_at_coincident_points():
    x = np.array([0.0, 0.0, 0.4, 0.9, 1.3, 2.0])
    y = np.array([0.5, 0.4, -0.2, 1.4, 2.2, -0.1])

    @jax.jit
    def both(theta):
        r_z, r_alpha = matrices(x, theta[0], theta[1])
        found = k.shp_log_likelihood(
            jax.random.key(1), y - theta[4], r_z + 0.1 * np.eye(6), r_alpha, *theta[2:4], draws=200
        )
        return jnp.array([found.value, found.laplace])

    theta, h = np.array([2.0, 1.0, 0.7, 1.5, 0.1]), 1e-4
    differences = [(both(theta + h * e) - both(theta - h * e)) / (2 * h) for e in np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(both))(theta).T, differences, atol=1e-4)


def test_importance_density_is_the_papers():
    r_z, r_alpha = (np.asarray(r) for r in matrices([0.0, 0.6, 1.5, 2.4]))
    y, sigma2, tau = np.array([0.8, -0.3, 1.5, 0.2]), 0.5, 1.3
    found = jax.jit(k.shp_importance_density)(y, r_z, r_alpha, sigma2, tau**2)
    scaled = y * np.exp(-tau * found.mode / 2)
    b = np.outer(scaled, scaled) * np.linalg.inv(r_z)
    slope = tau / 2 * (b.sum(1) / sigma2 - 1)
    np.testing.assert_allclose(slope, np.linalg.solve(r_alpha, found.mode), atol=1e-7)
    precision = tau**2 / (4 * sigma2) * (b + np.diag(b.sum(1))) + np.linalg.inv(r_alpha)
    np.testing.assert_allclose(found.factor @ found.factor.T, np.linalg.inv(precision), atol=1e-7)


def test_simulation_has_the_stated_moments():
    r_z, r_alpha = matrices([0.0, 0.5], 0.5, 4.0)
    keys = jax.random.split(jax.random.key(0), 400_000)
    y = jax.jit(jax.vmap(lambda key: k.simulate_shp(key, r_z, r_alpha, 0.3, 0.5).values))(keys)
    moments = k.shp_moments(0.3, 0.5)
    assert np.var(y) == pytest.approx(float(moments.variance), rel=0.01)
    assert stats.kurtosis(y.ravel(), fisher=False) == pytest.approx(
        float(moments.kurtosis), rel=0.04
    )
    expected = k.shp_correlation(r_z, r_alpha, 0.5)[0, 1]
    assert np.corrcoef(y.T)[0, 1] == pytest.approx(float(expected), abs=0.004)


def test_pareto_k_agrees_with_blackjax_and_the_true_tail():
    logs = np.log(stats.genpareto(0.6).rvs(20_000, random_state=0))
    found = jax.jit(k.pareto_k)(logs)
    assert found == pytest.approx(0.6, abs=0.15)
    assert found == pytest.approx(float(psis_weights(jnp.asarray(logs))[1]), abs=0.02)


def test_batched_gradients_do_not_deadlock():
    x = np.linspace(0, 10, 100)
    ys = np.random.default_rng(0).normal(size=(4, 100))

    def value(phi, y):
        return k.shp_log_likelihood(jax.random.key(0), y, *matrices(x, phi), 1.0, 1.0, 50).value

    assert np.isfinite(jax.jit(jax.vmap(jax.grad(value)))(jnp.full(4, 9.0), ys)).all()


def test_single_precision_stays_single():
    r_z, r_alpha = (r.astype(jnp.float32) for r in matrices([0.0, 0.6, 1.5]))
    y = np.array([0.8, -0.3, 1.5], np.float32)
    found = likelihood(jax.random.key(0), y, r_z, r_alpha, 0.5, 1.5)
    assert found.value.dtype == jnp.float32
    assert found.converged


def test_an_overflow_never_makes_a_field_infinitely_likely():
    precision = jnp.linalg.inv(matrices(np.linspace(0, 1, 30))[0])
    etas = 400 * jax.random.normal(jax.random.key(0), (2000, 30))
    found = jax.jit(ScaledGaussian(precision, jnp.ones(30), 0.0).log_densities)(etas)
    assert (found == -np.inf).any()
    assert not (found > 0).any()
