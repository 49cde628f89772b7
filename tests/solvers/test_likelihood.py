import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.problem import log_likelihood, prepare

import oracles
import samples

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
COORDS, VALUES, ETA = RNG.uniform(size=(5, 2)), RNG.normal(3, 1, (14, 5)), RNG.normal(size=5)
TIMES = np.delete(np.arange(16), [3, 4])
GAPPY = np.where(RNG.uniform(size=VALUES.shape) < 0.2, np.nan, VALUES)
PARAMS = {"sigma2": 1.3, "phi_z": 2.0, "nugget": 0.2, "tau2": 0.7, "phi_alpha": 1.0}
PARAMS = {name: np.array(value) for name, value in PARAMS.items()}
evaluate = compiled_quickly(log_likelihood)


@pytest.mark.parametrize("values", [VALUES, GAPPY], ids=["complete", "gaps"])
@pytest.mark.parametrize("kind", ["linear", "site"])
@pytest.mark.parametrize("rho", [0.0, -0.6])
def test_likelihood_agrees_with_the_dense_density(values, kind, rho):
    model = ns.gp(mean=ns.Mean(kind, harmonics=1, period=7), autocorrelation=bool(rho), jitter=0)
    beta = np.array([2.5, 0.3, -0.4, 0.6, -0.2])
    phase = 2 * np.pi * TIMES[:, None] / 7
    mean = beta[3] * np.cos(phase) + beta[4] * np.sin(phase)
    if kind == "linear":
        mean = mean + beta[0] + (COORDS - COORDS.mean(axis=0)) @ beta[1:3]
    covariance = 1.3 * oracles.exponential(COORDS, COORDS, 2) + 0.2 * np.eye(5)
    expected = oracles.log_likelihood(values - mean, covariance, TIMES, rho, kind == "site")

    params = PARAMS | {"beta": beta[3 * (kind == "site") :], "autocorrelation": np.array(rho)}
    problem = prepare(model, ns.Data(COORDS, values, times=TIMES))
    assert evaluate(model, problem, params) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("nugget", "values", "mean"),
    [("relative", VALUES, "zero"), ("relative", GAPPY, "site"), ("additive", VALUES, "site")],
)
def test_the_field_likelihood_and_its_closed_form_derivatives(nugget, values, mean):
    model = ns.shp(nugget=nugget, mean=mean, jitter=0)

    @compiled_quickly
    def found(problem):
        likelihood = conditional(model, problem, PARAMS | {"latent": 0 * ETA})
        return likelihood.log_density(ETA), likelihood.gradient(ETA), likelihood.curvature(ETA)

    def dense(eta):
        sd = np.sqrt(1.3 * np.exp(eta))
        noise = 0.2 * np.diag(sd**2 if nugget == "relative" else np.ones(5))
        covariance = oracles.exponential(COORDS, COORDS, 2) * np.outer(sd, sd) + noise
        return oracles.log_likelihood(values, covariance, site_means=mean == "site")

    value, gradient, curvature = found(prepare(model, ns.Data(COORDS, values)))
    assert value == pytest.approx(dense(ETA), abs=1e-8)
    slopes = [(dense(ETA + h) - dense(ETA - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)
    np.testing.assert_allclose(curvature, -oracles.hessian(dense, ETA, 1e-3), atol=1e-3)


@pytest.mark.parametrize("times", [4, 14])
def test_a_covariance_matrix_is_as_good_as_the_values(times):
    model, values = ns.gp(mean="site", jitter=0), VALUES[:times]
    problem = prepare(model, ns.Data.from_covariance(COORDS, np.cov(values.T), times))
    covariance = 1.3 * oracles.exponential(COORDS, COORDS, 2) + 0.2 * np.eye(5)
    expected = oracles.log_likelihood(values, covariance, site_means=True)
    assert evaluate(model, problem, PARAMS) == pytest.approx(expected, abs=1e-8)


def test_complete_data_are_summarised_in_a_size_that_does_not_grow_with_time():
    short, long = (prepare(ns.gp(), samples.network(times)).observations for times in (60, 600))
    assert jax.tree.map(np.shape, short) == jax.tree.map(np.shape, long)
