import jax
import numpy as np
import pytest
import tinygp
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import nsgp_jax as ns

import oracles
import samples

DATA = samples.surface()
DATA = DATA.with_values(DATA.values + np.random.default_rng(0).normal(0, 0.5, 30))
NEW = np.random.default_rng(1).uniform(size=(7, 2))


@pytest.fixture(scope="module")
def fit():
    return ns.fit(ns.gp(mean="zero", jitter=0), DATA)


def test_estimates_and_predictions_agree_with_scikit_learn(fit):
    kernel = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    peer = GaussianProcessRegressor(kernel, alpha=0, n_restarts_optimizer=3, random_state=0)
    peer.fit(DATA.coords, DATA.values[0])
    mean, sd = peer.predict(NEW, return_std=True)
    ours = [fit.params["sigma2"], 1 / fit.params["phi_z"], fit.params["nugget"]]
    assert fit.status == "ok"
    assert fit.diagnostics["log_likelihood"] == pytest.approx(
        peer.log_marginal_likelihood(), abs=1e-5
    )
    np.testing.assert_allclose(ours, np.exp(peer.kernel_.theta), rtol=5e-3)
    prediction = ns.predict(fit, NEW)
    np.testing.assert_allclose([prediction.mean, prediction.variance], [mean, sd**2], atol=1e-3)


def test_likelihood_and_predictions_agree_with_tinygp(fit, x64):
    p = fit.params
    kernel = p["sigma2"] * tinygp.kernels.Exp(1 / p["phi_z"], tinygp.kernels.L2Distance())
    peer = tinygp.GaussianProcess(kernel, DATA.coords, diag=p["nugget"])
    value, conditioned = peer.condition(DATA.values[0], NEW)
    prediction = ns.predict(fit, NEW)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(float(value), abs=1e-8)
    np.testing.assert_allclose(prediction.mean, conditioned.loc, atol=1e-8)
    np.testing.assert_allclose(prediction.latent_variance, conditioned.variance, atol=1e-6)


def test_standard_errors_invert_the_observed_information(fit):
    def dense(p):
        covariance = p[0] * oracles.exponential(DATA.coords, DATA.coords, p[1]) + p[2] * np.eye(30)
        return oracles.log_likelihood(DATA.values, covariance)

    names = "sigma2", "phi_z", "nugget"
    estimate = np.array([fit.params[name] for name in names])
    expected = np.sqrt(np.diag(np.linalg.inv(-oracles.hessian(dense, estimate, 1e-3 * estimate))))
    np.testing.assert_allclose([fit.standard_errors[name] for name in names], expected, rtol=0.02)


def test_a_fit_gives_double_precision_and_leaves_jax_alone(fit, tmp_path):
    assert fit.draws["sigma2"].dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert "sigma2" in fit.summary()
    samples.assert_survives_saving(fit, tmp_path)


def test_anisotropy_covariates_and_autocorrelation_reach_the_dense_maximum(tmp_path):
    base, height = samples.network(times=15), np.random.default_rng(0).normal(size=12)
    values = base.values + np.roll(base.values, 1, axis=0) / 2 + 2 * height
    values[3, 4] = values[4, 4] = values[9, 0] = np.nan
    data = ns.Data(base.coords, values, covariates={"height": height})
    model = ns.gp(anisotropic=True, autocorrelation=True, mean=ns.Mean(covariates="height"))
    fit = ns.fit(model, data)

    def loss(x):
        images = data.coords @ [[x[0], x[1]], [0, x[2]]]
        covariance = x[3] ** 2 * oracles.exponential(images, images, 1) + x[4] ** 2 * np.eye(12)
        return -oracles.log_likelihood(values - x[5] - x[6] * height, covariance, rho=np.tanh(x[7]))

    best = optimize.minimize(loss, [1, 0, 1, 1, 0.3, 7, 2, 0.3], method="L-BFGS-B")
    stretches = np.linalg.svdvals([[best.x[0], best.x[1]], [0, best.x[2]]])
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)
    assert fit.params["anisotropy_ratio"] == pytest.approx(stretches[0] / stretches[1], rel=0.02)
    assert fit.params["beta"][1] == pytest.approx(best.x[6], abs=1e-3)
    assert fit.standard_errors.keys() >= {"anisotropy_ratio", "autocorrelation", "beta"}
    samples.assert_survives_saving(fit, tmp_path)


def test_penalised_likelihood_ignores_the_order_and_frame_of_the_sites(tmp_path):
    data, order = samples.network(times=300), np.random.default_rng(0).permutation(12)
    fit, other = (
        ns.fit(ns.deformation(mean="constant"), d, method="ml", standard_errors=False)
        for d in (data, samples.moved(data, order))
    )
    assert (fit.status, fit.diagnostics["folds"]) == ("ok", False)
    expected = ns.covariance(fit, fit.data).mean[np.ix_(order, order)]
    np.testing.assert_allclose(ns.covariance(other, other.data).mean, expected, atol=2e-3)
    samples.assert_survives_saving(fit, tmp_path)
