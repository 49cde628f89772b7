"""The dissertation's recipe for SHP (Huang 2008, sections 3.3 and 3.5)."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import knots
from nsgp_jax.inference.ml import huang
from nsgp_jax.model.problem import prepare

import oracles
import samples

pytestmark = pytest.mark.usefixtures("x64")
KEY, DATA = jax.random.key(0), samples.surface(spread=3)
PARAMS = {"sigma2": 0.7, "tau2": 1.5, "phi_z": 2.0, "phi_alpha": 3.0}


def set_up(data=DATA, **parts):
    model = ns.shp(**{"nugget": "none", "mean": "zero"} | parts)
    problem = prepare(model, data)
    return model, problem, model.complete(PARAMS, problem.frame)


def finish(model, problem, params, values):
    """End a search at these parameters, with a knot at every third site."""
    problem = knots.with_knots(problem, problem.frame.coords[::3])
    search = optimise.begin(huang._space(model, problem).unconstrain(params))
    search = search._replace(status=np.int32(Status.OK))
    return Runner().call(huang._finish, (model, 1000), search, problem, values, KEY)


@pytest.mark.parametrize(
    ("correlation", "kernel"),
    [("gaussian", lambda d: np.exp(-6 * d**2)), ("exponential", lambda d: np.exp(-3 * d))],
)
def test_the_kernels_have_the_papers_rates(correlation, kernel):
    model, problem, params = set_up(correlation=correlation)
    found = huang.knot_kernels(model, knots.with_knots(problem, DATA.coords[:4]), params)
    np.testing.assert_allclose(found, 1.5 * kernel(cdist(DATA.coords, DATA.coords[:4])), rtol=1e-6)


def test_the_first_start_divides_by_z_as_smoothed_by_a_fitted_nugget():
    y = DATA.values[0] + np.random.default_rng(0).standard_normal(30)
    model, problem, params = set_up(data := ns.Data(DATA.coords, y))
    problem = Runner().call(huang.prepare, model, problem, KEY)[0]
    gp = ns.fit(ns.gp(mean="zero", nugget="relative"), data, standard_errors=False).params
    assert gp["nugget"] > 0.05
    r = oracles.exponential(DATA.coords, DATA.coords, gp["phi_z"])
    z = r @ np.linalg.solve(r + gp["nugget"] * np.eye(30), y) / np.sqrt(gp["sigma2"])
    size = np.log(y**2 / 0.7)
    expected = [size - np.log(z**2), size + 1.27, np.zeros(30)]
    np.testing.assert_allclose(huang.starts(problem, params), expected, atol=0.05)


def test_replicates_start_from_the_sites_variances_and_from_zero():
    data = samples.network(spread=2)
    _, problem, params = set_up(data)
    expected = [np.log(np.mean(data.values**2, axis=0) / 0.7), np.zeros(12)]
    np.testing.assert_allclose(huang.starts(problem, params), expected, atol=1e-9)


def test_the_final_draws_and_likelihood_agree_with_sampling_from_the_prior():
    rng, coords = np.random.default_rng(0), samples.network().coords[:4]
    values = rng.standard_normal((3, 4)) * [0.5, 1, 2, 4]
    model, problem, params = set_up(ns.Data(coords, values))
    found, field = finish(model, problem, params, values)
    root = np.linalg.cholesky(1.5 * oracles.exponential(coords, coords, 3))
    eta = rng.standard_normal((200_000, 4)) @ root.T
    law = stats.multivariate_normal(cov=oracles.exponential(coords, coords, 2))

    def weights(sigma2):
        sd = np.sqrt(sigma2 * np.exp(eta))
        return law.logpdf(values[:, None] / sd).sum(axis=0) - 3 * np.log(sd).sum(axis=1)

    held, robust = np.mean(values**2), float(found.params["sigma2"])
    assert robust < held / 2
    expected = np.log(held) + special.softmax(weights(held)) @ eta
    np.testing.assert_allclose(np.log(robust) + root @ field.draws.mean(0), expected, atol=0.08)
    at_held, at_robust = (special.logsumexp(weights(s), b=1 / len(eta)) for s in (held, robust))
    assert abs(found.log_likelihood - at_robust) < 0.2 < abs(at_held - at_robust) / 3
    assert found.status == Status.OK


def test_the_left_out_error_is_that_of_predicting_each_site_from_the_others():
    model, problem, params = set_up()
    draws, y, errors = np.random.default_rng(1).standard_normal((3, 30)), DATA.values[0], []
    r_z, r_alpha = (oracles.exponential(DATA.coords, DATA.coords, phi) for phi in (2, 3))
    eta = draws @ np.linalg.cholesky(1.5 * r_alpha).T
    for site in range(30):
        rest = np.arange(30) != site
        of_z, of_alpha = (np.linalg.solve(r[rest][:, rest], r[rest, site]) for r in (r_z, r_alpha))
        scale = np.exp(eta[:, rest] @ of_alpha / 2 + 1.5 * (1 - of_alpha @ r_alpha[rest, site]) / 8)
        errors.append(np.mean(scale * (y[rest] * np.exp(-eta[:, rest] / 2) @ of_z)) - y[site])
    found = huang.left_out_error(model, problem, params, draws)
    assert found == pytest.approx(np.mean(np.square(errors)) / np.mean(y**2), rel=1e-4)


def test_a_fit_that_predicts_wildly_is_not_ok():
    """Noise at close sites, taken for a very smooth surface."""
    rng = np.random.default_rng(0)
    data = ns.Data(DATA.coords, rng.standard_normal((3, 30)))
    model, problem, params = set_up(data, correlation="gaussian")
    assert finish(model, problem, params, data.values)[0].status == Status.NO_MODE


def test_sigma2_ignores_the_trend_and_survives_ties():
    def sigma2(values, mean):
        model, problem, params = set_up(ns.Data(DATA.coords, values), mean=mean)
        return huang.robust_sigma2(model, problem, params, values)

    sloping = DATA.values + 100 * DATA.coords[:, 0]
    assert sigma2(sloping, "linear") == pytest.approx(sigma2(DATA.values, "linear"))
    tied = np.where(np.arange(30) < 20, 0, DATA.values)
    r_z, r_alpha = (oracles.exponential(DATA.coords, DATA.coords, phi) for phi in (2, 3))
    total = np.sum(np.exp(1.5 * (r_alpha - 1) / 4) * r_z)
    assert sigma2(tied, "constant") == pytest.approx(
        870 * np.exp(-0.75) * tied.var() / (900 - total)
    )
