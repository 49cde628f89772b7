"""Back-transforms: the support, moments that do not exist, and warnings."""

import numpy as np
import pytest
from scipy import integrate, stats

import nsgp_jax as ns
from nsgp_jax.core.transforms import TRANSFORMS, clipped_moments
from nsgp_jax.evaluate.scores import errors
from nsgp_jax.prediction.mixture import Mixture

import oracles
import samples

X, NEW = np.array([0.0, 0.5, 1.2, 2.0]), np.array([0.7, 3.0])
COUNTS, EVERY = np.array([0.0, 12, 0, 3]), np.append(X, NEW)


def gp(values, transform, sigma2=2.0):
    """A fit, and the mean and sd that it gives the transformed values at the new points."""
    model = ns.gp(mean="zero", nugget="none", transform=transform)
    fit = samples.stand_in(model, ns.Data(X, values), {"sigma2": [sigma2], "phi_z": [1]})
    seen = np.append(TRANSFORMS[transform].forward(values), np.nan * NEW)
    mean, covariance = oracles.condition(sigma2 * oracles.exponential(EVERY, EVERY, 1), seen)
    return fit, mean, np.sqrt(np.diag(covariance))


def shp(transform, tau2):
    fixed = {"sigma2": 1.0, "tau2": tau2, "phi_z": 1.0, "phi_alpha": 0.7, "alpha": np.zeros(4)}
    model = ns.shp(mean="zero", nugget="none", transform=transform, fixed=fixed)
    return ns.fit(model, ns.Data(X, COUNTS + 1))


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(("mean", "sd"), [(1, 0.7), (-3, 1), (9, 2), (1e-7, 1e-7), (2, 1e9)])
def test_clipped_moments_agree_with_quadrature(transform, mean, sd):
    inverse, law = TRANSFORMS[transform].inverse, stats.norm(mean, sd)
    start, end = np.clip([mean - 10 * sd, mean + 10 * sd], 0, 5)

    def expect(f):
        body = integrate.quad(
            lambda z: f(inverse(z)) * law.pdf(z), start, end, epsabs=0, epsrel=1e-7
        )
        return body[0] + f(inverse(0.0)) * law.cdf(0) + f(inverse(5.0)) * law.sf(5)

    first = expect(lambda y: y)
    found = clipped_moments(transform, np.array([mean * 1.0]), np.array([sd**2.0]), 0.0, 5.0)
    np.testing.assert_allclose(np.ravel(found), [first, expect(lambda y: (y - first) ** 2)], 1e-5)


def test_counts_under_log1p_pile_their_negative_mass_at_zero(caplog):
    fit, mean, sd = gp(COUNTS, "log1p", 1.0)
    found, at_zero = ns.predict(fit, NEW), stats.norm.cdf(0, mean, sd)
    levels = (np.arange(200_000)[:, None] + 0.5) / 200_000
    sample = np.maximum(np.expm1(stats.norm.ppf(levels, mean, sd)), 0)
    np.testing.assert_allclose(found.mean, sample.mean(axis=0), rtol=1e-3)
    np.testing.assert_allclose(found.variance, sample.var(axis=0), rtol=1e-2)
    np.testing.assert_allclose(found.median, np.median(sample, axis=0), rtol=1e-4)
    np.testing.assert_array_equal(found.quantile(at_zero.min() / 2), 0)
    np.testing.assert_allclose([found.cdf(-0.1), found.cdf(0)], [[0, 0], at_zero], rtol=1e-5)
    np.testing.assert_allclose(found.log_density(0), np.log(at_zero), rtol=1e-5)
    np.testing.assert_array_equal(found.log_density(-0.1), -np.inf)
    for y in (-0.5, 0, 2):
        pinball = 2 * np.mean(((y < sample) - levels) * (sample - y), axis=0)
        np.testing.assert_allclose(found.crps(y), pinball, rtol=2e-3)
    paths = ns.simulate(fit, NEW, draws=4000)
    assert paths.min() == 0
    np.testing.assert_allclose(np.mean(paths == 0, axis=0), at_zero, atol=0.03)
    assert not caplog.records


def test_a_zero_is_covered_if_its_mass_reaches_the_interval(caplog):
    fit = gp(np.array([0.0, 12, 3, 0]), "log1p", 0.5)[0]
    held = ns.Data([0.51, 2.01], [0.0, 0.0])
    assert ns.score(fit, held).coverage95 == 0.5
    assert errors(fit, held).pit.max() <= 0.5
    assert ns.score(fit, ns.Data(NEW, [1, -0.2])).log_score == np.inf
    assert "such as -0.2" in caplog.text


def test_log1p_keeps_its_whole_range_if_the_data_go_below_zero():
    fit, mean, sd = gp(COUNTS - 0.5, "log1p")
    found, law = ns.predict(fit, NEW), stats.lognorm(sd, loc=-1, scale=np.exp(mean))
    np.testing.assert_allclose([found.mean, found.variance], law.stats(), rtol=1e-5)
    np.testing.assert_allclose(found.quantile(0.01), law.ppf(0.01), rtol=1e-5)


@pytest.mark.parametrize(
    ("transform", "tau2"), [("log", 3), ("log1p", 3), ("sqrt", 20), ("none", 60)]
)
def test_runaway_moments_are_those_of_the_clipped_distribution(transform, tau2, caplog):
    fit = shp(transform, tau2)
    found = ns.predict(fit, [3.0])
    # The law at a point beyond the last site depends on that site alone.
    rng, near = np.random.default_rng(0), TRANSFORMS[transform].forward(4.0)
    scale = np.exp(np.sqrt(tau2 * (1 - np.exp(-1.4))) * rng.normal(size=10**6) / 2)
    z = scale * rng.normal(near / np.e, np.sqrt(1 - np.exp(-2)), 10**6)
    paths = TRANSFORMS[transform].inverse(np.clip(z, 0 if transform == "log1p" else -1e9, 500))
    low, high = min(np.quantile(paths, 0.25), 1), max(np.quantile(paths, 0.75), 13)
    paths = np.clip(paths, low - 10 * (high - low), high + 10 * (high - low))
    np.testing.assert_allclose(found.mean, paths.mean(), rtol=0.03)
    np.testing.assert_allclose(found.variance, paths.var(), rtol=0.03)
    np.testing.assert_allclose(found.median, np.median(paths), rtol=0.03)
    crps = np.abs(paths - 2).mean() - np.abs(paths - np.roll(paths, 1)).mean() / 2
    np.testing.assert_allclose(found.crps(2), crps, rtol=0.03)
    assert "clipped distribution" in caplog.text
    assert "variance field" in caplog.text


def test_a_log_normal_is_clipped_only_if_its_tail_sets_its_variance(caplog):
    fit, mean, sd = gp(COUNTS + 1, "log", 3.0)
    exact = stats.lognorm(sd, scale=np.exp(mean)).var()
    np.testing.assert_allclose(ns.predict(fit, NEW).variance, exact, rtol=1e-5)
    assert not caplog.records
    assert ns.predict(gp(COUNTS + 1, "log", 2000.0)[0], [0.501]).variance < 133**2
    assert "log transform" in caplog.text


def test_a_vast_component_does_not_spoil_a_quantile():
    variances = np.array([1.0, 4.0, 1e40])[:, None, None]
    law = Mixture(np.array([0.6, 0.39, 0.01]), 0 * variances, variances, variances, "none")
    assert law.cdf(law.quantile(0.9)).item() == pytest.approx(0.9, abs=1e-6)


def test_only_an_absurd_extrapolation_gets_a_warning(caplog):
    draws = {"sigma2": [0.1], "phi_z": [1], "nugget": [0.1], "beta": [[2, 2]]}
    fit = samples.stand_in(ns.gp(mean="linear"), ns.Data(X, 2 * X), draws)
    for ask in (
        lambda at: ns.predict(fit, at).mean,
        lambda at: ns.predict(fit, at).median,
        lambda at: ns.simulate(fit, at),
    ):
        caplog.clear()
        ask([1.0, 8.0])
        assert not caplog.records
        assert np.max(ask([1.0, 500.0])) == pytest.approx(1000, abs=3)
        assert "far outside the data" in caplog.text
        assert "the mean is extrapolated" in caplog.text
