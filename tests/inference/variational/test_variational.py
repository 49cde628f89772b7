"""Variational fits against quadrature, and the fields and wild values that they recover."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.compiling import compiled
from nsgp_jax.inference.variational import approximate
from nsgp_jax.inference.variational.ascent import MINIBATCH, estimated_likelihood
from nsgp_jax.model.problem import log_likelihood, prepare

import samples


def draw(covariance, seed=0):
    """Five replicates, since one hardly tells the range from the variance."""
    return np.random.default_rng(seed).normal(size=(5, 1500)) @ np.linalg.cholesky(covariance).T


def test_the_approximation_has_the_moments_and_the_correlation_of_the_posterior(monkeypatch):
    data = samples.network(times=20)
    monkeypatch.setattr(approximate, "_DRAWS", (4000, 4000))
    fit = ns.fit(ns.gp(fixed={"beta": 5.0, "nugget": 0.1}), data, method="variational")
    apart, logs = cdist(data.coords, data.coords), np.linspace(-1.5, 1.5, 41)
    grid = np.reshape(np.meshgrid(logs, logs), (2, -1)).T
    centres = np.log([fit.frame.variance, 1 / fit.frame.radius])
    heights = [
        stats.multivariate_normal.logpdf(
            data.values - 5, cov=np.exp(a - np.exp(b) * apart) + 0.1 * np.eye(12)
        ).sum()
        + stats.norm(centres, 1.5).logpdf([a, b]).sum()
        for a, b in grid
    ]
    weights, found = (
        np.exp(heights - np.max(heights)),
        np.log([fit.draws["sigma2"], fit.draws["phi_z"]]),
    )
    exact = np.cov(grid.T, aweights=weights, bias=True)
    np.testing.assert_allclose(found.mean(axis=1), np.average(grid, 0, weights), atol=0.03)
    np.testing.assert_allclose(found.std(axis=1), np.diag(exact) ** 0.5, rtol=0.15)
    assert np.corrcoef(found)[0, 1] == pytest.approx(
        exact[0, 1] / np.diag(exact).prod() ** 0.5, abs=0.15
    )


def test_a_minibatch_is_unbiased(x64):
    rng = np.random.default_rng(0)
    model = ns.convolution(solver=ns.Vecchia(neighbours=8))
    problem = prepare(model, ns.Data(rng.uniform(size=(2000, 2)), rng.normal(size=2000)))

    @compiled
    def both(model, problem, keys):
        params = model.complete({}, problem.frame)
        params["kernel_nodes"] = jax.random.normal(keys[0], params["kernel_nodes"].shape)
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, (MINIBATCH,)))(keys)
        some = jax.lax.map(lambda u: estimated_likelihood(model, problem, params, u), uniforms)
        return some, log_likelihood(model, problem, params)

    some, whole = both(model, problem, jax.random.split(jax.random.key(0), 200))
    assert abs(some.mean() - whole) < 3 * some.std() / 200**0.5 < 0.01 * abs(whole)


COORDS = np.random.default_rng(1).uniform(size=(1500, 2))
APART = cdist(COORDS, COORDS)
BLOCKS = {"solver": ns.Vecchia(neighbours=16)}


@pytest.fixture(scope="module")
def varying():
    """The variance grows to the east, the range to the north, and the nugget to the west."""
    x, y = COORDS.T
    sd, squares = np.exp(1.5 * (x - 0.5)), (0.08 * np.exp(2 * (y - 0.5))) ** 2
    mean = (squares[:, None] + squares) / 2
    signal = np.outer(*[sd * squares**0.5] * 2) / mean * np.exp(-APART / mean**0.5)
    values = draw(signal + np.diag(0.1 * np.exp(4 * (0.5 - x))))
    return ns.fit(ns.convolution(**BLOCKS), ns.Data(COORDS, values))


def test_varying_fields_are_recovered(varying):
    assert (varying.status, varying.method) == ("ok", "variational")
    at = np.random.default_rng(2).uniform(0.1, 0.9, (100, 2))
    variance = ns.variance_field(varying, at)
    assert np.corrcoef(np.log(variance.mean), at[:, 0])[0, 1] > 0.8
    nugget = ((found := ns.predict(varying, at)).variance - found.latent_variance)[0]
    assert np.corrcoef(np.log(nugget), -at[:, 0])[0, 1] > 0.6
    near = ns.covariance(varying, at, at + np.array([0.03, 0]), kind="correlation", noise=False)
    assert np.corrcoef(np.diag(near.mean), at[:, 1])[0, 1] > 0.7


def test_a_convolution_is_saved_simulated_and_reported(varying, tmp_path):
    samples.assert_survives_saving(varying, tmp_path)
    at = np.array([[0.2, 0.5], [0.8, 0.5]])
    paths, law = ns.simulate(varying, at, draws=100, noise=True), ns.predict(varying, at)
    np.testing.assert_allclose((paths.mean(axis=0) - law.mean) / law.variance**0.5, 0, atol=0.4)
    np.testing.assert_allclose(paths.var(axis=0).mean(axis=0), law.variance.mean(axis=0), rtol=0.2)
    outlines = ns.plots.local_ellipses(varying).collections[-1].get_paths()
    sizes, north = np.transpose(
        [(p.vertices.std(0).prod(), p.vertices[:, 1].mean()) for p in outlines]
    )
    assert np.corrcoef(sizes, north)[0, 1] > 0.6
    ns.write_report(varying, tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert all(title in page for title in ("Relative range", "Anisotropy ratio", "Local ellipses"))
    assert "could not be drawn" not in page


def test_on_stationary_data_the_fields_fade(varying):
    data = ns.Data(COORDS, draw(np.exp(-APART / 0.08) + 0.1 * np.eye(1500), 1))
    fit = ns.fit(ns.convolution(**BLOCKS), data)
    for name in ("variance_spread", "range_spread"):
        assert fit.params[name] < varying.params[name] / 2.5
    at = np.random.default_rng(2).uniform(size=(100, 2))
    ours, plain = (ns.predict(one, at) for one in (fit, ns.fit(ns.gp(**BLOCKS), data)))
    assert np.mean((ours.mean - plain.mean) ** 2 / plain.variance) < 0.01


def test_wild_values_bend_neither_the_fit_nor_their_neighbours(tmp_path):
    x, rng = np.linspace(0, 6, 60), np.random.default_rng(0)
    values = np.sin(x) + rng.normal(0, 0.05, 60)
    values[[10, 40]] += [3, -4]
    model = ns.gp(correlation="matern52", nugget=ns.Nugget(df=4))
    fit = ns.fit(model, ns.Data(x, values))
    np.testing.assert_allclose(ns.predict(fit, x).mean, np.sin(x), atol=0.08)
    assert 0.02**2 < fit.params["nugget"] < 0.07**2
    assert "at site 41 (-4.8" in " ".join(fit.notes)
    assert ", 11 (3.8" in " ".join(fit.notes)
    samples.assert_survives_saving(fit, tmp_path)

    first = {name: a[:1] for name, a in fit.draws.items()} | {"sigma2": np.array([1e-12])}
    noise = dataclasses.replace(fit, draws=first, weights=np.ones(1))
    exact = stats.t(4, first["beta"][0, 0], first["nugget"][0] ** 0.5)
    levels = [0.01, 0.2, 0.975]
    found = ns.predict(noise, [1.0])
    np.testing.assert_allclose(found.cdf(exact.ppf(0.975)), 0.975, atol=1e-3)
    np.testing.assert_allclose(
        found.quantile(levels)[:, 0], exact.ppf(levels), atol=0.05 * exact.std()
    )
    np.testing.assert_allclose(found.variance, exact.var(), rtol=1e-6)
