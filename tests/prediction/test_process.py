import numpy as np
import pytest
from scipy import special, stats

import nsgp_jax as ns
from nsgp_jax.inference.laplace import latent
from nsgp_jax.prediction import laws

import oracles
import samples

X, Y, NEW = np.array([0.0, 0.5, 1.2, 2.0]), np.array([0.3, 2.5, -1.0, 0.2]), np.array([0.7, 3.0])
TRUTH = {"sigma2": 0.5, "tau2": 1.5, "phi_z": 1.0, "phi_alpha": 0.7}
EVERY = np.append(X, NEW)
R_Z, R_ALPHA = (oracles.exponential(EVERY, EVERY, TRUTH[k]) for k in ("phi_z", "phi_alpha"))


def given_field(etas):
    """The first two moments of Y at the new points, for each eta at the sites."""
    to_eta, to_z = (np.linalg.solve(r[:4, :4], r[:4, 4:]) for r in (R_ALPHA, R_Z))
    mean, spread = etas @ to_eta, 1.5 * (1 - np.sum(to_eta * R_ALPHA[:4, 4:], axis=0))
    z, error = Y * np.exp(-etas / 2) @ to_z, 0.5 * (1 - np.sum(to_z * R_Z[:4, 4:], axis=0))
    return z * np.exp(mean / 2 + spread / 8), (z**2 + error) * np.exp(mean + spread / 2)


def shp_fit(**fixed):
    return ns.fit(ns.shp(mean="zero", nugget="none", fixed=TRUTH | fixed), ns.Data(X, Y))


@pytest.mark.parametrize("sampler", ["importance", "hamiltonian"])
def test_the_best_predictor_agrees_with_quadrature(sampler, monkeypatch):
    if sampler == "hamiltonian":
        monkeypatch.setattr(latent.ImportanceDraws, "trusted", property(lambda self: self.ess < 0))
        monkeypatch.setattr(latent, "pick", lambda *a, pick=latent.pick: pick(*a))
    etas, logs = oracles.normal_grid(1.5 * R_ALPHA[:4, :4], 18)
    logs += stats.multivariate_normal(cov=0.5 * R_Z[:4, :4]).logpdf(Y * np.exp(-etas / 2))
    first, second = (special.softmax(logs - etas.sum(1) / 2) @ m for m in given_field(etas))
    fit = shp_fit()
    prediction = ns.predict(fit, NEW)
    assert fit.diagnostics["field_sampler"] == sampler
    np.testing.assert_allclose(prediction.mean, first, atol=0.03)
    np.testing.assert_allclose(prediction.variance, second - first**2, rtol=0.15)


def test_with_a_known_field_the_best_predictor_has_a_closed_form():
    alpha = np.array([0.2, 1.5, 0.4, -1.0])
    first, second = given_field(np.sqrt(1.5) * alpha)
    prediction = ns.predict(shp_fit(alpha=alpha), NEW)
    np.testing.assert_allclose(prediction.mean, first, rtol=1e-5)
    np.testing.assert_allclose(prediction.variance, second - first**2, rtol=1e-5)


def test_the_linear_predictor_kriges_with_the_unconditional_covariance():
    joint = 0.5 * np.exp(1.5 * (1 + R_ALPHA) / 4) * R_Z
    mean, covariance = oracles.condition(joint, np.append(Y, np.nan * NEW))
    prediction = ns.predict(shp_fit(), NEW, predictor="linear")
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(prediction.variance, np.diag(covariance), rtol=1e-5)


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_prediction_and_simulation_through_gaps_agree_with_dense_conditioning(rho):
    values = np.random.default_rng(0).normal(size=(5, 4))
    values[1, 1] = values[2, 1] = values[2, 2] = np.nan
    draws = {"sigma2": [2], "phi_z": [1], "nugget": [0.3], "autocorrelation": [rho]}
    model = ns.gp(mean="zero", autocorrelation=bool(rho))
    fit = samples.stand_in(model, ns.Data(X, values), draws)
    joint = np.kron(oracles.in_time(np.arange(5), rho), 2 * R_Z + 0.3 * np.eye(6))
    padded = np.pad(values, ((0, 0), (0, 2)), constant_values=np.nan)
    wanted = np.nonzero(np.isnan(padded))[1] >= 4
    mean, covariance = oracles.condition(joint, padded.ravel())

    prediction = ns.predict(fit, NEW)
    np.testing.assert_allclose(prediction.mean.ravel(), mean[wanted], atol=1e-6)
    np.testing.assert_allclose(prediction.variance.ravel(), np.diag(covariance)[wanted], atol=1e-6)
    np.testing.assert_allclose(prediction.variance - prediction.latent_variance, 0.3, atol=1e-6)
    np.testing.assert_allclose(ns.predict(fit, NEW, times=["2"]).mean, prediction.mean[[2]])
    paths = ns.simulate(fit, NEW, draws=20_000, noise=True).reshape(20_000, -1)
    np.testing.assert_allclose(paths.mean(axis=0), mean[wanted], atol=0.05)
    np.testing.assert_allclose(np.cov(paths.T), covariance[np.ix_(wanted, wanted)], atol=0.08)


def test_an_estimated_mean_gives_universal_kriging_in_chunks_of_any_size(monkeypatch):
    fixed = {"sigma2": 2.0, "phi_z": 1.0, "nugget": 0.3}
    fit = ns.fit(ns.gp(fixed=fixed), ns.Data(X, Y))
    mean, covariance = oracles.condition(
        2 * R_Z + 0.3 * np.eye(6) + 1e6, np.append(Y, np.nan * NEW)
    )
    monkeypatch.setattr(laws, "_CHUNK_VALUES", 4)
    prediction = ns.predict(fit, np.tile(NEW, 3))
    np.testing.assert_allclose(prediction.mean, np.tile(mean, 3), atol=1e-5)
    np.testing.assert_allclose(prediction.variance, np.tile(np.diag(covariance), 3), atol=1e-5)


def test_many_sites_and_points_are_kriged_in_tiles_through_gaps():
    rng = np.random.default_rng(0)
    coords, points, values = rng.random((140, 2)), rng.random((1100, 2)), rng.normal(size=(2, 140))
    values[1, :3] = np.nan
    draws = {"sigma2": [1], "phi_z": [3], "nugget": [0.2]}
    fit = samples.stand_in(ns.gp(mean="zero"), ns.Data(coords, values), draws)
    prediction, every = ns.predict(fit, points), np.vstack([coords[3:], points])
    joint = oracles.exponential(every, every, 3) + 0.2 * np.eye(len(every))
    mean, covariance = oracles.condition(joint, np.append(values[1, 3:], np.full(1100, np.nan)))
    np.testing.assert_allclose(prediction.mean[1], mean, atol=1e-6)
    np.testing.assert_allclose(prediction.variance[1], np.diag(covariance), atol=1e-6)


def test_a_log_transform_gives_a_log_normal_in_the_datas_units():
    draws = {"sigma2": [0.5], "phi_z": [1]}
    model = ns.gp(mean="zero", nugget="none", transform="log")
    prediction = ns.predict(samples.stand_in(model, ns.Data(X, np.exp(Y)), draws), NEW)
    mean, covariance = oracles.condition(0.5 * R_Z, np.append(Y, np.nan * NEW))
    law = stats.lognorm(np.sqrt(np.diag(covariance)), scale=np.exp(mean))
    np.testing.assert_allclose([prediction.mean, prediction.variance], law.stats(), rtol=1e-5)
    np.testing.assert_allclose(prediction.quantile(0.9), law.ppf(0.9), rtol=1e-5)
    np.testing.assert_allclose(prediction.log_density([1, 2]), law.logpdf([1, 2]), rtol=1e-5)


def test_a_new_sites_level_is_uncertain_and_a_fitted_sites_is_not():
    base, levels = samples.network(), 3 * np.random.default_rng(0).normal(size=12)
    fit = ns.fit(ns.gp(mean="site"), base.with_values(base.values + levels), standard_errors=False)
    prediction = ns.predict(fit, [base.coords[4], base.coords[4] + 0.15])
    np.testing.assert_allclose(fit.levels, fit.data.values.mean(axis=0))
    assert prediction.mean[:, 0].mean() == pytest.approx(fit.levels[4])
    assert prediction.variance[0, 0] < 0.5 < levels.var() / 2 < prediction.variance[0, 1]


def test_bad_requests_are_refused():
    fit = samples.stand_in(ns.gp(mean="zero", nugget="none"), ns.Data(X, Y), {"sigma2": [1]})
    for message, request in {
        "2 coordinates and the fit has 1": lambda: ns.predict(fit, [[0, 1]]),
        "no times": lambda: ns.predict(fit, NEW, times=[1]),
        "needs a full-rank variance field": lambda: ns.predict(fit, NEW, predictor="linear"),
        "between 0 and 1": lambda: ns.predict(fit, NEW).quantile(95),
    }.items():
        with pytest.raises(ns.InputError, match=message):
            request()
