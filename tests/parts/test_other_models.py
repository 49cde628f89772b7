"""Sums, the flow, known errors and the models of Huang (2008, section 1.2) recover their truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import nsgp_jax as ns
from nsgp_jax.cli import main

import samples

QUICK = {"standard_errors": False, "refine": False}
COORDS = np.random.default_rng(0).uniform(size=(60, 2))
APART = cdist(COORDS, COORDS)


def replicates(covariance, times):
    rng = np.random.default_rng(1)
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, times, method="eigh")


def test_two_scales():
    values = replicates(np.exp(-((APART / 0.1) ** 2)) + 2 * np.exp(-APART) + 0.05 * np.eye(60), 300)
    fit = ns.fit(ns.gp(correlation=ns.Sum(short="gaussian")), ns.Data(COORDS, values))
    for name, truth in {"phi_z": 100, "phi_long_z": 1, "odds_long_z": 2, "sigma2": 3}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.standard_errors[name] < 0.5 * truth


def test_a_blend_of_regions():
    x = np.linspace(0, 1, 40)
    east, apart = 1 / (1 + np.exp(-48 * (x - 0.5))), np.abs(x[:, None] - x)
    parts = ((east, 4 * np.exp(-3 * apart)), (1 - east, np.exp(-20 * apart)))
    truth = sum(np.sqrt(np.outer(share, share)) * own for share, own in parts)
    data = ns.Data(x, replicates(truth + 0.05 * np.eye(40), 300))
    fit = ns.fit(ns.Model(covariance=ns.Blend(regions=2)), data, **QUICK)
    np.testing.assert_allclose(ns.covariance(fit, x, noise=False).mean, truth, atol=0.6)
    np.testing.assert_allclose(ns.variance_field(fit, [0.1, 0.9]).mean, [1, 4], rtol=0.15)


@pytest.mark.parametrize("method", ["ml", pytest.param("bayes", marks=pytest.mark.slow)])
def test_the_flow_finds_the_shrunk_corner(method):
    data = samples.network(times=1000)
    images = data.coords * (1 - data.coords.prod(axis=1, keepdims=True) / 4) * [1.5, 1]
    fit = ns.fit(ns.deformation(warp="flow"), data, method=method)
    errors = [np.std(np.log(pdist(found) / pdist(images))) for found in (ns.warp(fit), data.coords)]
    assert (fit.status, fit.diagnostics["folds"]) == ("ok", False)
    assert errors[0] < errors[1] / 3


def test_known_errors_add_to_the_nugget_and_new_sites_need_none(tmp_path):
    errors = np.where(np.arange(60) % 3, 0.05, 2.0)
    values = replicates(np.exp(-3 * APART) + np.diag(0.1 + errors**2), 1)[0]
    table = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "value": values, "se": errors})
    table.to_csv(tmp_path / "all.csv", index=False)
    table.drop(columns="se").to_csv(tmp_path / "bare.csv", index=False)
    for line in (
        "fit {0}/all.csv --model gp --errors se --out {0}/fit.nc",
        "score {0}/fit.nc {0}/bare.csv",
        "predict {0}/fit.nc --grid 3 --out {0}/map.csv",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(line.format(tmp_path).split())
    fit = ns.load(tmp_path / "fit.nc")
    p = fit.params
    covariance = p["sigma2"] * np.exp(-p["phi_z"] * APART) + np.diag(p["nugget"] + errors**2)
    exact = stats.multivariate_normal.logpdf(values - p["beta"], cov=covariance)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(exact, abs=1e-4)
    known, bare = ns.predict(fit, fit.data), ns.predict(fit, COORDS)
    np.testing.assert_allclose(known.variance - bare.variance, errors**2, atol=1e-9)
    assert np.all(known.quantile(0.9)[::3] > bare.quantile(0.9)[::3] + 1)


def test_stochastic_volatility():
    t, rng = np.arange(250.0), np.random.default_rng(0)
    log_variance = replicates(2 * 0.95 ** np.abs(t[:, None] - t), 1)[0]
    model = ns.shp(correlation="white", latent_correlation="exponential", nugget="none")
    fit = ns.fit(model, ns.Data(t, np.exp(log_variance / 2) * rng.normal(size=250)), **QUICK)
    assert np.exp(-fit.params["phi_alpha"]) == pytest.approx(0.95, abs=0.05)
    assert np.corrcoef(np.log(ns.variance_field(fit, t).mean), log_variance)[0, 1] > 0.8


def test_input_dependent_noise():
    x, rng = np.linspace(0, 1, 120), np.random.default_rng(0)
    sd = 0.05 * np.exp(3 * x)
    model = ns.convolution(varying="nugget", correlation="gaussian")
    fit = ns.fit(model, ns.Data(x, 2 * np.sin(6 * x) + sd * rng.normal(size=120)))
    found = ns.predict(fit, x)
    assert np.abs(np.log((found.variance - found.latent_variance) ** 0.5 / sd)).mean() < 0.25


def test_yans_lattice_model():
    coords = np.indices((6, 6)).reshape(2, -1).T * 1.0
    adjacent = cdist(coords, coords) == 1
    car = np.linalg.pinv(np.diag(adjacent.sum(axis=1)) - adjacent)
    nuggets = 0.5 * np.exp(1.5 * replicates(car, 1)[0])
    data = ns.Data(coords, replicates(2 * car + np.diag(nuggets), 300))
    fit = ns.fit(ns.Model(covariance="car", nugget="car"), data, **QUICK)
    assert fit.params["sigma2"] == pytest.approx(2, rel=0.15)
    assert fit.params["unit_nugget_sd"] == pytest.approx(1.5, rel=0.35)
    found = ns.predict(fit, coords + 0.1)
    assert (
        np.corrcoef(np.log(found.variance - found.latent_variance)[0], np.log(nuggets))[0, 1] > 0.9
    )


def test_the_gaussian_log_gaussian_model():
    rho = np.exp(-3 * APART)
    sd = np.exp(np.random.default_rng(2).multivariate_normal(np.zeros(60), rho) / 2)
    data = ns.Data(COORDS, replicates(np.outer(sd, sd) * rho + 0.05 * np.eye(60), 100))
    fit = ns.fit(ns.Model(variance=ns.VarianceField(tied=True)), data, **QUICK)
    assert "phi_alpha" not in fit.params
    assert fit.params["phi_z"] == pytest.approx(3, rel=0.15)
    assert fit.params["tau2"] == pytest.approx(1, rel=0.5)
    assert np.corrcoef(np.log(ns.variance_field(fit, COORDS).mean), np.log(sd))[0, 1] > 0.95
